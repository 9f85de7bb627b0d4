<PAMDataset>
  <PAMRasterBand band="1">
    <CategoryNames>
      <Category>Unchanged</Category>
      <Category>1: nir down, swir1 down</Category>
      <Category>2: nir down, swir1 down</Category>
    </CategoryNames><ColorTable><Entry c1="255" c2="255" c3="255" c4="0"/><Entry c1="213" c2="94" c3="0" c4="255"/><Entry c1="0" c2="114" c3="178" c4="255"/></ColorTable>
  </PAMRasterBand>
</PAMDataset>
