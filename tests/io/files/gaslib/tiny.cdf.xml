<?xml version="1.0" encoding="UTF-8"?>
<combinedDecisions xmlns="http://gaslib.zib.de/CombinedDecisions">
  <decisionGroup id="yard">
    <decision id="compress">
      <compressorStation id="cs" value="1" flowDirection="0"/>
      <valve id="v" value="0"/>
      <controlValve id="cv" value="1" mode="active"/>
    </decision>
    <decision id="back">
      <compressorStation id="cs" value="0"/>
      <valve id="v" value="1" flowDirection="1"/>
    </decision>
  </decisionGroup>
</combinedDecisions>
