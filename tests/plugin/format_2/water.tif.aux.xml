<PAMDataset>
  <PAMRasterBand band="1">
    <CategoryNames>
      <Category>Dry</Category>
      <Category>Lasting water</Category>
      <Category>New water</Category>
      <Category>Water that has gone</Category>
    </CategoryNames><ColorTable><Entry c1="255" c2="255" c3="255" c4="0"/><Entry c1="51" c2="34" c3="136" c4="255"/><Entry c1="86" c2="180" c3="233" c4="255"/><Entry c1="230" c2="159" c3="0" c4="255"/></ColorTable>
  </PAMRasterBand>
</PAMDataset>
