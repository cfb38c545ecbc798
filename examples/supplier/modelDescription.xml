<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="Supplier gauge" guid="{5b0f6c1e-7d52-4c39-9a57-2f1d3e8a4b60}">
  <CoSimulation modelIdentifier="supplier" canHandleVariableCommunicationStepSize="true"/>
  <UnitDefinitions>
    <Unit name="mA"><BaseUnit A="1" factor="0.001"/></Unit>
    <Unit name="V"><BaseUnit kg="1" m="2" s="-3" A="-1"/></Unit>
    <Unit name="K"><BaseUnit K="1"/></Unit>
    <Unit name="%"><BaseUnit factor="0.01"/></Unit>
    <Unit name="A.h"><BaseUnit A="1" s="1" factor="3600"/></Unit>
  </UnitDefinitions>
  <ModelVariables>
    <ScalarVariable name="I_batt" valueReference="0" causality="input" description="Pack current, charging positive">
      <Real unit="mA" start="0"/>
    </ScalarVariable>
    <ScalarVariable name="U_batt" valueReference="1" causality="input" description="Pack voltage">
      <Real unit="V" start="355"/>
    </ScalarVariable>
    <ScalarVariable name="T_cell" valueReference="2" causality="input" description="Cell temperature">
      <Real unit="K" start="298.15"/>
    </ScalarVariable>
    <ScalarVariable name="SOC_pct" valueReference="3" causality="output" description="State of charge">
      <Real unit="%"/>
    </ScalarVariable>
    <ScalarVariable name="Q_nom" valueReference="4" causality="parameter" variability="fixed" description="Pack capacity">
      <Real unit="A.h" start="40"/>
    </ScalarVariable>
    <ScalarVariable name="N_series" valueReference="5" causality="parameter" variability="fixed" description="Cells in series">
      <Real start="96"/>
    </ScalarVariable>
    <ScalarVariable name="SOC_init" valueReference="6" causality="parameter" variability="fixed" description="Negative: from the voltage">
      <Real unit="%" start="-1"/>
    </ScalarVariable>
    <ScalarVariable name="Err_flags" valueReference="7" causality="output" description="1: current, 2: voltage">
      <Real/>
    </ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="4" dependencies=""/><Unknown index="8" dependencies=""/></Outputs>
    <InitialUnknowns><Unknown index="4"/><Unknown index="8"/></InitialUnknowns>
  </ModelStructure>
</fmiModelDescription>
