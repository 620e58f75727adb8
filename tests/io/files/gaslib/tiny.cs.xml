<?xml version="1.0" encoding="UTF-8"?>
<compressorStations xmlns="http://gaslib.zib.de/CompressorStations">
  <compressorStation id="cs">
    <compressors>
      <pistonCompressor id="first" drive="engine">
        <speedMin value="150" unit="per_min"/>
        <speedMax value="400" unit="per_min"/>
        <operatingVolume value="0.4" unit="m_cube"/>
        <maximalTorque value="0" unit="kNm"/>
        <maximalCompressionRatio value="2"/>
        <adiabaticEfficiency value="0.9"/>
      </pistonCompressor>
      <pistonCompressor id="second" drive="motor">
        <speedMin value="100"/>
        <speedMax value="300"/>
        <operatingVolume value="0.3"/>
        <maximalTorque value="200"/>
        <adiabaticEfficiency value="0.85"/>
      </pistonCompressor>
    </compressors>
    <drives>
      <gasDrivenMotor id="engine">
        <energy_rate_fun_coeff_1 value="2000"/>
        <energy_rate_fun_coeff_2 value="2.4"/>
        <energy_rate_fun_coeff_3 value="0"/>
        <power_fun_coeff_1 value="200"/>
        <power_fun_coeff_2 value="25"/>
        <power_fun_coeff_3 value="0.003"/>
      </gasDrivenMotor>
      <electricMotor id="motor">
        <energy_rate_fun_coeff_1 value="0.01"/>
        <energy_rate_fun_coeff_2 value="3e-22"/>
        <energy_rate_fun_coeff_3 value="0"/>
      </electricMotor>
    </drives>
    <configurations>
      <configuration confId="series" nrOfSerialStages="2">
        <stage stageNr="2"><compressor id="second"/></stage>
        <stage stageNr="1"><compressor id="first"/></stage>
      </configuration>
    </configurations>
  </compressorStation>
</compressorStations>
