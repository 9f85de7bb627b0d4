<PAMDataset>
  <PAMRasterBand band="1">
    <Metadata>
      <MDI key="STATISTICS_MAXIMUM">20220128</MDI>
      <MDI key="STATISTICS_MEAN">4044025.6</MDI>
      <MDI key="STATISTICS_MINIMUM">0</MDI>
      <MDI key="STATISTICS_STDDEV">8088051.2</MDI>
      <MDI key="STATISTICS_VALID_PERCENT">93.75</MDI>
    </Metadata>
  </PAMRasterBand>
</PAMDataset>
