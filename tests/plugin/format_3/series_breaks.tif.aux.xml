<PAMDataset>
  <PAMRasterBand band="1">
    <Metadata>
      <MDI key="STATISTICS_MAXIMUM">1</MDI>
      <MDI key="STATISTICS_MEAN">0.2</MDI>
      <MDI key="STATISTICS_MINIMUM">0</MDI>
      <MDI key="STATISTICS_STDDEV">0.4</MDI>
      <MDI key="STATISTICS_VALID_PERCENT">93.75</MDI>
    </Metadata>
  </PAMRasterBand>
</PAMDataset>
