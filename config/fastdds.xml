<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS transports for point clouds and images: shared memory on one machine, UDP between machines.
     The default segment of 512 kB is smaller than one cloud, which loses clouds and delays the IMU.
     The nodes load this file unless you name a profile of your own. Give it to sensor drivers too. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>msnav_shm</transport_id>
      <type>SHM</type>
      <maxMessageSize>8388608</maxMessageSize>
      <segment_size>33554432</segment_size>
      <port_queue_capacity>4096</port_queue_capacity>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>msnav_udp</transport_id>
      <type>UDPv4</type>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="msnav" is_default_profile="true">
    <rtps>
      <!-- A node that misses the first greetings waits for the next, which by default is 3 s later. -->
      <builtin>
        <discovery_config>
          <leaseAnnouncement><sec>0</sec><nanosec>500000000</nanosec></leaseAnnouncement>
        </discovery_config>
      </builtin>
      <userTransports>
        <transport_id>msnav_shm</transport_id>
        <transport_id>msnav_udp</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
