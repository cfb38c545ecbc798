<?xml version="1.0" encoding="UTF-8"?>
<ssd:SystemStructureDescription version="1.0" name="socfmu" generationTool="socfmu {{ version }}"
    xmlns:ssd="http://ssp-standard.org/SSP1/SystemStructureDescription"
    xmlns:ssc="http://ssp-standard.org/SSP1/SystemStructureCommon"
    xmlns:oms="https://raw.githubusercontent.com/OpenModelica/OMSimulator/master/schema/oms.xsd">
  <ssd:System name="system">
    <ssd:Elements>
{% for component, variables in connectors.items() %}
      <ssd:Component name="{{ component }}" source="resources/{{ component }}.fmu" type="application/x-fmu-sharedlibrary">
        <ssd:Connectors>
{% for one in variables %}
          <ssd:Connector name="{{ one.name }}" kind="{{ one.causality }}"><ssc:{{ one.type }}{{ {"unit": one.unit} | xmlattr }}/></ssd:Connector>
{% endfor %}
        </ssd:Connectors>
      </ssd:Component>
{% endfor %}
    </ssd:Elements>
    <ssd:Connections>
{% for start, name, end in connections %}
      <ssd:Connection startElement="{{ start }}" startConnector="{{ name }}" endElement="{{ end }}" endConnector="{{ name }}"/>
{% endfor %}
    </ssd:Connections>
    <ssd:Annotations>
      <ssc:Annotation type="org.openmodelica">
        <oms:Annotations>
          <oms:SimulationInformation>
            <oms:FixedStepMaster description="oms-ma" stepSize="{{ step_s }}"/>
          </oms:SimulationInformation>
        </oms:Annotations>
      </ssc:Annotation>
    </ssd:Annotations>
  </ssd:System>
  <ssd:Units>
{% for name, base in units.items() %}
    <ssc:Unit name="{{ name }}"><ssc:BaseUnit{{ base | xmlattr }}/></ssc:Unit>
{% endfor %}
  </ssd:Units>
  <ssd:DefaultExperiment startTime="0" stopTime="{{ stop_s }}">
    <ssd:Annotations>
      <ssc:Annotation type="org.openmodelica">
        <oms:Annotations>
          <oms:SimulationInformation resultFile="result.csv" loggingInterval="0" bufferSize="1"/>
        </oms:Annotations>
      </ssc:Annotation>
    </ssd:Annotations>
  </ssd:DefaultExperiment>
</ssd:SystemStructureDescription>
