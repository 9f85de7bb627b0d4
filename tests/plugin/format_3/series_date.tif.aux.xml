<PAMDataset>
  <PAMRasterBand band="1">
    <Metadata>
      <MDI key="STATISTICS_MAXIMUM">20211213</MDI>
      <MDI key="STATISTICS_MEAN">4042242.6</MDI>
      <MDI key="STATISTICS_MINIMUM">0</MDI>
      <MDI key="STATISTICS_STDDEV">8084485.2</MDI>
      <MDI key="STATISTICS_VALID_PERCENT">93.75</MDI>
    </Metadata>
  </PAMRasterBand>
</PAMDataset>
