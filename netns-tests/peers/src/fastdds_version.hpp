// What differs between Fast DDS 2 and 3, under one set of names.
#pragma once
#include <fastdds/dds/topic/TopicDataType.hpp>

#if __has_include(<fastdds/config.hpp>)
#include <fastdds/dds/core/ReturnCode.hpp>
#include <fastdds/rtps/transport/UDPv4TransportDescriptor.hpp>
#include <fastdds/rtps/transport/UDPv6TransportDescriptor.hpp>
#include <fastdds/utils/IPLocator.hpp>
#define FASTDDS_3 1
namespace rtps = eprosima::fastdds::rtps;
using Duration = eprosima::fastdds::dds::Duration_t;
const auto OK = eprosima::fastdds::dds::RETCODE_OK;
inline bool written(eprosima::fastdds::dds::ReturnCode_t result) { return result == OK; }
#else
#include <fastdds/rtps/transport/UDPv4TransportDescriptor.h>
#include <fastdds/rtps/transport/UDPv6TransportDescriptor.h>
#include <fastrtps/types/TypesBase.h>
#include <fastrtps/utils/IPLocator.h>
namespace rtps = eprosima::fastrtps::rtps;
using Duration = eprosima::fastrtps::Duration_t;
const auto OK = eprosima::fastrtps::types::ReturnCode_t::RETCODE_OK;
inline bool written(bool result) { return result; }
#endif

// A TopicDataType in either version, for a subclass to fill in.
class DataType : public eprosima::fastdds::dds::TopicDataType {
protected:
  using Payload = rtps::SerializedPayload_t;
  using Handle = rtps::InstanceHandle_t;

  virtual bool encode(const void *message, Payload &) = 0;
  virtual bool decode(const Payload &, void *message) = 0;
  virtual uint32_t size(const void *message) = 0;
  virtual bool key(const void *message, Handle &) = 0;
  virtual void *create() = 0;
  virtual void destroy(void *message) = 0;

#ifdef FASTDDS_3
  using Representation = eprosima::fastdds::dds::DataRepresentationId_t;

  DataType(const char *name, bool keyed, uint32_t first_size) {
    set_name(name);
    max_serialized_type_size = first_size;
    is_compute_key_provided = keyed;
  }

public:
  bool serialize(const void *message, Payload &payload, Representation) override { return encode(message, payload); }
  bool deserialize(Payload &payload, void *message) override { return decode(payload, message); }
  uint32_t calculate_serialized_size(const void *message, Representation) override { return size(message); }
  bool compute_key(const void *message, Handle &handle, bool) override { return key(message, handle); }
  bool compute_key(Payload &payload, Handle &handle, bool) override {
    void *message = create();
    bool ok = decode(payload, message) && key(message, handle);
    destroy(message);
    return ok;
  }
  void *create_data() override { return create(); }
  void delete_data(void *message) override { destroy(message); }
#else
  DataType(const char *name, bool keyed, uint32_t first_size) {
    setName(name);
    m_typeSize = first_size;
    m_isGetKeyDefined = keyed;
    auto_fill_type_object(false);
    auto_fill_type_information(false);
  }

public:
  bool serialize(void *message, Payload *payload) override { return encode(message, *payload); }
  bool deserialize(Payload *payload, void *message) override { return decode(*payload, message); }
  std::function<uint32_t()> getSerializedSizeProvider(void *message) override {
    return [this, message] { return size(message); };
  }
  bool getKey(void *message, Handle *handle, bool) override { return key(message, *handle); }
  void *createData() override { return create(); }
  void deleteData(void *message) override { destroy(message); }
#endif
};
