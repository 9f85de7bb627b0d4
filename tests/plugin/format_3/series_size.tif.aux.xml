<PAMDataset>
  <PAMRasterBand band="1">
    <Histograms>
      <HistItem>
        <HistMin>-0.1356959640979767</HistMin>
        <HistMax>69.61202958226204</HistMax>
        <BucketCount>256</BucketCount>
        <IncludeOutOfRange>0</IncludeOutOfRange>
        <Approximate>0</Approximate>
        <HistCounts>192|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|0|1|0|1|0|0|0|0|1|0|0|0|1|0|0|0|0|0|0|0|0|1|0|0|0|0|0|0|1|0|0|1|2|0|1|1|0|0|0|1|0|0|0|0|0|0|0|0|0|1|0|1|2|0|0|0|0|0|0|3|1|3|0|0|2|0|0|0|1|0|0|0|1|1|0|1|0|2|0|1|1|1|0|0|1|0|0|1|3|0|0|1|1|0|1|2|1|0|1|1|0|0|0|0|0|0|0|0|1</HistCounts>
      </HistItem>
    </Histograms>
    <Metadata>
      <MDI key="STATISTICS_MAXIMUM">69.476333618164</MDI>
      <MDI key="STATISTICS_MEAN">11.430246051153</MDI>
      <MDI key="STATISTICS_MINIMUM">0</MDI>
      <MDI key="STATISTICS_STDDEV">23.107184436889</MDI>
      <MDI key="STATISTICS_VALID_PERCENT">93.75</MDI>
    </Metadata>
  </PAMRasterBand>
</PAMDataset>
