<?xml version="1.0" encoding="UTF-8"?>
<dds xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
  <qos_library name="Robot">
    <!-- Débit de la radio -->
    <qos_profile name="Radio" base_name="BuiltinQosLib::Generic.Common">
      <domain_participant_qos>
        <property>
          <value>
            <element>
              <name>dds.flow_controller.token_bucket.video.token_bucket.max_tokens</name>
              <value>32</value>
            </element>
            <element>
              <name>dds.flow_controller.token_bucket.video.token_bucket.tokens_added_per_period</name>
              <value>32</value>
            </element>
            <element>
              <name>dds.flow_controller.token_bucket.video.token_bucket.bytes_per_token</name>
              <value>8192</value>
            </element>
            <element>
              <name>dds.flow_controller.token_bucket.video.token_bucket.period.sec</name>
              <value>0</value>
            </element>
            <element>
              <name>dds.flow_controller.token_bucket.video.token_bucket.period.nanosec</name>
              <value>10000000</value>
            </element>
            <element>
              <name>dds.flow_controller.token_bucket.video.scheduling_policy</name>
              <value>DDS_HPF_FLOW_CONTROLLER_SCHED_POLICY</value>
            </element>
          </value>
        </property>
      </domain_participant_qos>
      <datawriter_qos topic_filter="rt/camera/*">
        <publish_mode>
          <kind>ASYNCHRONOUS_PUBLISH_MODE_QOS</kind>
          <flow_controller_name>dds.flow_controller.token_bucket.video</flow_controller_name>
        </publish_mode>
      </datawriter_qos>
    </qos_profile>
    <qos_profile name="Field" base_name="Radio" is_default_qos="true">
      <datawriter_qos topic_filter="rt/camera/front">
        <publish_mode>
          <priority>5</priority>
        </publish_mode>
        <lifespan>
          <duration><sec>1</sec><nanosec>0</nanosec></duration>
        </lifespan>
      </datawriter_qos>
      <datawriter_qos topic_filter="Carte_détaillée">
        <publish_mode>
          <flow_controller_name>DDS_ON_DEMAND_FLOW_CONTROLLER_NAME</flow_controller_name>
        </publish_mode>
      </datawriter_qos>
    </qos_profile>
  </qos_library>
</dds>
