// The Fast DDS side of a peer. Entities have the QoS that rmw_fastrtps gives
// them on ROS 2 Humble: synchronous writes that block for 100 ms at most, the
// default resource limits, buffers that grow, and no data sharing.
#include <fastdds/dds/domain/DomainParticipant.hpp>
#include <fastdds/dds/domain/DomainParticipantFactory.hpp>
#include <fastdds/dds/publisher/DataWriter.hpp>
#include <fastdds/dds/publisher/DataWriterListener.hpp>
#include <fastdds/dds/publisher/Publisher.hpp>
#include <fastdds/dds/subscriber/DataReader.hpp>
#include <fastdds/dds/subscriber/DataReaderListener.hpp>
#include <fastdds/dds/subscriber/SampleInfo.hpp>
#include <fastdds/dds/subscriber/Subscriber.hpp>

#include "fastdds_type.hpp"

using namespace eprosima::fastdds::dds;
namespace transport = eprosima::fastdds::rtps;

namespace {

const char *const FLOW_CONTROLLER = "tuned";
const int FLOW_PERIOD_MS = 10, MAX_INSTANCES = 256;
const uint32_t BULK_SIZE = 1024;

DomainParticipant *participant;
Publisher *publisher;
Subscriber *subscriber;
bool flow_controlled;
transport::LocatorList reader_groups;

// What a request's related_sample_identity names: in ROS, the reader of the replies.
rtps::GUID_t reply_reader;

identity related_to(const SampleInfo &info) {
  identity related{};
  auto &guid = info.related_sample_identity.writer_guid();
  if (guid != rtps::GUID_t::unknown() && guid != info.sample_identity.writer_guid()) {
    memcpy(related.guid, guid.guidPrefix.value, 12);
    memcpy(related.guid + 12, guid.entityId.value, 4);
    related.seq = info.related_sample_identity.sequence_number().low;
  }
  return related;
}

void take(const topic *t, DataReader *reader) {
  thread_local Message message;
  for (SampleInfo info; reader->take_next_sample(&message, &info) == OK;) {
    if (info.valid_data) {
      message.value.related = related_to(info);
      on_sample(t, &message.value);
    } else if (info.instance_state == NOT_ALIVE_DISPOSED_INSTANCE_STATE) {
      auto &key = info.instance_handle.value;
      on_dispose(t, key[0] << 24 | key[1] << 16 | key[2] << 8 | key[3]);
    }
  }
}

struct Listener : DataWriterListener, DataReaderListener {
  const topic *t;

  explicit Listener(const topic *t) : t(t) {}
  void on_publication_matched(DataWriter *, const PublicationMatchedStatus &s) override { on_match(t, s.current_count); }
  void on_subscription_matched(DataReader *, const SubscriptionMatchedStatus &s) override { on_match(t, s.current_count); }
  void on_liveliness_changed(DataReader *, const LivelinessChangedStatus &s) override { on_liveliness(t, s.alive_count, s.not_alive_count); }

  void on_data_available(DataReader *reader) override {
    if (!t->take_hz)
      take(t, reader);
  }
};

Duration duration(int64_t ns) { return {int32_t(ns / 1000000000), uint32_t(ns % 1000000000)}; }

rtps::Locator_t locator(const options *o, const char *address, uint32_t port) {
  rtps::Locator_t l;
  rtps::IPLocator::createLocator(o->ipv6 ? LOCATOR_KIND_UDPv6 : LOCATOR_KIND_UDPv4, address, port, l);
  return l;
}

template <class Qos> Qos endpoint_qos(const topic *t) {
  Qos qos;
  qos.reliability().kind = t->reliable ? RELIABLE_RELIABILITY_QOS : BEST_EFFORT_RELIABILITY_QOS;
  qos.durability().kind = t->transient_local ? TRANSIENT_LOCAL_DURABILITY_QOS : VOLATILE_DURABILITY_QOS;
  qos.history().kind = t->keep_all ? KEEP_ALL_HISTORY_QOS : KEEP_LAST_HISTORY_QOS;
  qos.history().depth = t->depth;
  qos.endpoint().history_memory_policy = rtps::PREALLOCATED_WITH_REALLOC_MEMORY_MODE;
  qos.data_sharing().off();
  if (t->lifespan)
    qos.lifespan().duration = duration(t->lifespan);
  qos.liveliness().kind = t->manual_liveliness ? MANUAL_BY_TOPIC_LIVELINESS_QOS : AUTOMATIC_LIVELINESS_QOS;
  if (t->lease) {
    qos.liveliness().lease_duration = duration(t->lease);
    qos.liveliness().announcement_period = duration(t->lease * 2 / 3);
  }
  auto &limits = qos.resource_limits();
  limits.max_samples_per_instance = std::max(limits.max_samples_per_instance, t->depth);
  if (t->keys)
    limits.max_instances = MAX_INSTANCES;
  limits.max_samples = std::max(limits.max_samples, limits.max_instances * limits.max_samples_per_instance);
  return qos;
}

DataWriter *writer(topic *t) { return static_cast<DataWriter *>(t->endpoint); }

} // namespace

void stack_open(const options *o) {
  std::shared_ptr<transport::UDPTransportDescriptor> udp;
  if (o->ipv6)
    udp = std::make_shared<transport::UDPv6TransportDescriptor>();
  else
    udp = std::make_shared<transport::UDPv4TransportDescriptor>();
  udp->receiveBufferSize = 1 << 20; // what Cyclone asks for; a busy machine then loses nothing in the reader
  if (o->max_message)
    udp->maxMessageSize = o->max_message;
  if (o->address)
    udp->interfaceWhiteList.push_back(o->address);

  auto *factory = DomainParticipantFactory::get_instance();
  factory->load_profiles();
  DomainParticipantQos qos = factory->get_default_participant_qos();
  qos.transport().use_builtin_transports = false; // no shared memory
  qos.transport().user_transports.push_back(udp);
  const std::string enclave = "enclave=/;";
  qos.user_data().data_vec({enclave.begin(), enclave.end()});
  if (o->enclave) {
    auto set = [](void *q, const char *name, const char *value) { static_cast<DomainParticipantQos *>(q)->properties().properties().emplace_back(name, value); };
    set(&qos, "dds.sec.auth.plugin", "builtin.PKI-DH");
    set(&qos, "dds.sec.access.plugin", "builtin.Access-Permissions");
    set(&qos, "dds.sec.crypto.plugin", "builtin.AES-GCM-GMAC");
    enclave_properties(o->enclave, set, &qos);
  }
  auto &wire = qos.wire_protocol();
  wire.builtin.readerHistoryMemoryPolicy = wire.builtin.writerHistoryMemoryPolicy = rtps::PREALLOCATED_WITH_REALLOC_MEMORY_MODE;
  for (int i = 0; i < o->peer_count; i++)
    wire.builtin.initialPeersList.push_back(locator(o, o->peers[i], 0));
  if (o->peer_count) // naming a unicast locator turns the multicast one off
    wire.builtin.metatrafficUnicastLocatorList.push_back(locator(o, o->ipv6 ? "::" : "0.0.0.0", 0));
  // The group is the readers' only locator: given both kinds, Debian's build of
  // 2.9 fails an assertion when a writer goes back to unicast.
  if (o->multicast)
    reader_groups.push_back(locator(o, o->ipv6 ? "ff1e::ffff:efff:1" : "239.255.0.1", 7401 + 250 * o->domain));
  if ((flow_controlled = o->flow_limit)) {
    auto controller = std::make_shared<transport::FlowControllerDescriptor>();
    controller->name = FLOW_CONTROLLER;
    controller->scheduler = transport::FlowControllerSchedulerPolicy::ROUND_ROBIN;
    controller->max_bytes_per_period = o->flow_limit / 8 * FLOW_PERIOD_MS / 1000;
    controller->period_ms = FLOW_PERIOD_MS;
    qos.flow_controllers().push_back(controller);
  }

  participant = factory->create_participant(o->domain, qos);
  if (!participant)
    die("cannot create a participant");
  reply_reader = {participant->guid().guidPrefix, 0x104}; // until there is one
  publisher = participant->create_publisher(PUBLISHER_QOS_DEFAULT);
  subscriber = participant->create_subscriber(SUBSCRIBER_QOS_DEFAULT);
}

void stack_add(topic *t) {
  auto *named = dynamic_cast<Topic *>(participant->lookup_topicdescription(t->name));
  const char *type_name = t->type ? t->type : t->keys ? "lab::KeyedSample" : "lab::Sample";
  TypeSupport type(new MessageType(type_name, t->keys));
  if (participant->find_type(type_name).empty())
    type.register_type(participant);
  if (!named)
    named = participant->create_topic(t->name, type_name, TOPIC_QOS_DEFAULT);
  if (!named)
    die("%s: cannot create the topic", t->name);
  if (t->writer) {
    auto qos = endpoint_qos<DataWriterQos>(t);
    qos.writer_data_lifecycle().autodispose_unregistered_instances = false;
    if (t->keep_all && t->depth > 1) {
      auto &limits = qos.resource_limits();
      limits.max_samples_per_instance = limits.allocated_samples = t->depth;
      limits.max_instances = t->keys ? MAX_INSTANCES : 1;
      limits.max_samples = limits.max_instances * t->depth;
    }
    // Small topics stay outside: the controller would starve them under overload.
    if (flow_controlled && t->size > BULK_SIZE) {
      qos.publish_mode().kind = ASYNCHRONOUS_PUBLISH_MODE;
      qos.publish_mode().flow_controller_name = FLOW_CONTROLLER;
    }
    t->endpoint = publisher->create_datawriter(named, qos, new Listener(t));
  } else {
    auto qos = endpoint_qos<DataReaderQos>(t);
    qos.expects_inline_qos(t->keys && t->related); // or the writer would not show the key
    qos.endpoint().multicast_locator_list = reader_groups;
    DataReader *reader = subscriber->create_datareader(named, qos, new Listener(t));
    if (reader && !strncmp(t->name, "rr/", 3))
      reply_reader = reader->guid();
    t->endpoint = reader;
  }
  if (!t->endpoint)
    die("%s: cannot create the endpoint", t->name);
}

bool stack_write(topic *t, const sample *s) {
  Message message{*s, {}};
  rtps::WriteParams params;
  if (s->related.seq) {
    rtps::GUID_t guid;
    memcpy(guid.guidPrefix.value, s->related.guid, 12);
    memcpy(guid.entityId.value, s->related.guid + 12, 4);
    params.related_sample_identity().writer_guid(guid == rtps::GUID_t::unknown() ? reply_reader : guid);
    params.related_sample_identity().sequence_number({0, s->related.seq});
  }
  return written(writer(t)->write(&message, params));
}

bool stack_dispose(topic *t, uint32_t instance) {
  Message message{{instance, {}, nullptr, 0}, {}};
  return writer(t)->dispose(&message, HANDLE_NIL) == OK;
}

bool stack_wait_acked(topic *t, int milliseconds) {
  return writer(t)->wait_for_acknowledgments(duration(milliseconds * INT64_C(1000000))) == OK;
}

void stack_assert_liveliness(topic *t) { writer(t)->assert_liveliness(); }

void stack_take(topic *t) { take(t, static_cast<DataReader *>(t->endpoint)); }

void stack_guid(const topic *t, uint8_t guid[16]) {
  rtps::GUID_t g = !t ? participant->guid() : t->writer ? static_cast<DataWriter *>(t->endpoint)->guid() : static_cast<DataReader *>(t->endpoint)->guid();
  memcpy(guid, g.guidPrefix.value, 12);
  memcpy(guid + 12, g.entityId.value, 4);
}

void stack_list_nodes(const uint8_t list[NODE_LIST_SIZE]) {
  topic t{};
  t.reliable = t.transient_local = true;
  t.depth = 1;
  TypeSupport(new NodeListType).register_type(participant);
  Topic *named = participant->create_topic(NODE_LIST_TOPIC, NODE_LIST_TYPE, TOPIC_QOS_DEFAULT);
  DataWriter *lister = publisher->create_datawriter(named, endpoint_qos<DataWriterQos>(&t));
  if (!lister || !subscriber->create_datareader(named, endpoint_qos<DataReaderQos>(&t)))
    die("%s: cannot create the endpoints", NODE_LIST_TOPIC);
  Message message{{0, {}, const_cast<uint8_t *>(list), NODE_LIST_SIZE}, {}};
  lister->write(&message);
}

void stack_close() {
  participant->delete_contained_entities();
  DomainParticipantFactory::get_instance()->delete_participant(participant);
}
