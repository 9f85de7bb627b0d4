<PAMDataset>
  <PAMRasterBand band="1">
    <CategoryNames>
      <Category>Same luminance, same saturation</Category>
      <Category>Same luminance, less saturated</Category>
      <Category>Same luminance, more saturated</Category>
      <Category>Darker, same saturation</Category>
      <Category>Darker, less saturated</Category>
      <Category>Darker, more saturated</Category>
      <Category>Brighter, same saturation</Category>
      <Category>Brighter, less saturated</Category>
      <Category>Brighter, more saturated</Category>
    </CategoryNames><ColorTable><Entry c1="255" c2="255" c3="255" c4="0"/><Entry c1="221" c2="221" c3="221" c4="255"/><Entry c1="238" c2="238" c3="187" c4="255"/><Entry c1="187" c2="204" c3="238" c4="255"/><Entry c1="0" c2="114" c3="178" c4="255"/><Entry c1="0" c2="158" c3="115" c4="255"/><Entry c1="255" c2="204" c3="204" c4="255"/><Entry c1="213" c2="94" c3="0" c4="255"/><Entry c1="230" c2="159" c3="0" c4="255"/></ColorTable>
  </PAMRasterBand>
</PAMDataset>
