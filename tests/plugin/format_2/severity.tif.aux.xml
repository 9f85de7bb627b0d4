<PAMDataset>
  <PAMRasterBand band="1">
    <CategoryNames>
      <Category>Not burnt</Category>
      <Category>Very low severity</Category>
      <Category>Low severity</Category>
      <Category>Moderate-low severity</Category>
      <Category>Moderate-high severity</Category>
      <Category>High severity</Category>
    </CategoryNames><ColorTable><Entry c1="255" c2="255" c3="255" c4="0"/><Entry c1="255" c2="255" c3="178" c4="255"/><Entry c1="254" c2="204" c3="92" c4="255"/><Entry c1="253" c2="141" c3="60" c4="255"/><Entry c1="227" c2="26" c3="28" c4="255"/><Entry c1="103" c2="0" c3="31" c4="255"/></ColorTable>
  </PAMRasterBand>
</PAMDataset>
