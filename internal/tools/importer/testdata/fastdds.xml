<?xml version="1.0" encoding="UTF-8"?>
<profiles xmlns="http://www.eprosima.com">
  <participant profile_name="robot" is_default_profile="true">
    <rtps>
      <flow_controller_descriptor_list>
        <flow_controller_descriptor>
          <name>radio</name>
          <scheduler>PRIORITY_WITH_RESERVATION</scheduler>
          <max_bytes_per_period>262144</max_bytes_per_period>
          <period_ms>100</period_ms>
        </flow_controller_descriptor>
      </flow_controller_descriptor_list>
    </rtps>
  </participant>
  <data_writer profile_name="/points">
    <qos>
      <publishMode>
        <kind>ASYNCHRONOUS</kind>
        <flow_controller_name>radio</flow_controller_name>
      </publishMode>
    </qos>
  </data_writer>
  <data_writer profile_name="/odom">
    <qos>
      <publishMode>
        <kind>ASYNCHRONOUS</kind>
        <flow_controller_name>radio</flow_controller_name>
      </publishMode>
    </qos>
    <propertiesPolicy>
      <properties>
        <property><name>fastdds.sfc.priority</name><value>-10</value></property>
        <property><name>fastdds.sfc.bandwidth_reservation</name><value>20</value></property>
      </properties>
    </propertiesPolicy>
  </data_writer>
</profiles>
