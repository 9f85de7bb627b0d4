<PAMDataset>
  <PAMRasterBand band="1">
    <CategoryNames>
      <Category>Unchanged</Category>
      <Category>Changed</Category>
    </CategoryNames><ColorTable><Entry c1="255" c2="255" c3="255" c4="0"/><Entry c1="213" c2="94" c3="0" c4="255"/></ColorTable>
  </PAMRasterBand>
</PAMDataset>
