"""Analysis of a finished change map: accuracy assessment, area estimation, connected patches and change types."""
