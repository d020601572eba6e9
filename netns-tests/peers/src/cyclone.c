// The Cyclone DDS side of a peer. Entities have the QoS that rmw_cyclonedds
// gives them on ROS 2 Humble.
#define _GNU_SOURCE
#include <dds/dds.h>
#include <dlfcn.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "peer.h"
#include "sample.h"

// Room in a message for its header and the submessages around a fragment.
enum { FRAGMENT_OVERHEAD = 128 };

static dds_entity_t domain, participant, publisher, subscriber;
static uint32_t node_id;
static _Atomic bool closed;

static dds_entity_t must(dds_entity_t result, const char *what) {
  if (result < 0)
    die("%s: %s", what, dds_strretcode(result));
  return result;
}

static dds_entity_t entity(const struct topic *t) { return (dds_entity_t)(intptr_t)t->endpoint; }

static void set_property(void *qos, const char *name, const char *value) { dds_qset_prop(qos, name, value); }

static void secure(dds_qos_t *qos, const char *enclave) {
  static const char *const plugins[][3] = {{"auth", "auth", "authentication"}, {"access", "ac", "access_control"}, {"crypto", "crypto", "crypto"}};
  // Debian keeps the plugins in a folder of their own, beside the library.
  Dl_info library;
  char debian[4096] = "";
  if (dladdr(dds_create_domain, &library)) {
    snprintf(debian, sizeof debian, "%s/libddsc0debian/lib", dirname(strdupa(library.dli_fname)));
    if (access(dirname(strdupa(debian)), F_OK))
      *debian = 0;
  }
  for (int i = 0; i < 3; i++) {
    char name[64], value[sizeof debian + 64];
    snprintf(name, sizeof name, "dds.sec.%s.library.path", plugins[i][0]);
    snprintf(value, sizeof value, "%sdds_security_%s%s", debian, plugins[i][1], *debian ? ".so" : "");
    dds_qset_prop(qos, name, value);
    for (const char *const *step = (const char *const[]){"init", "finalize", NULL}; *step; step++) {
      snprintf(name, sizeof name, "dds.sec.%s.library.%s", plugins[i][0], *step);
      snprintf(value, sizeof value, "%s_%s", *step, plugins[i][2]);
      dds_qset_prop(qos, name, value);
    }
  }
  enclave_properties(enclave, set_property, qos);
}

void stack_open(const struct options *o) {
  char *xml;
  size_t length;
  FILE *f = open_memstream(&xml, &length);
  fprintf(f, "<General><Transport>%s</Transport>", o->ipv6 ? "udp6" : "udp");
  if (o->address)
    fprintf(f, "<Interfaces><NetworkInterface address=\"%s\"/></Interfaces>", o->address);
  if (o->max_message)
    fprintf(f, "<MaxMessageSize>%uB</MaxMessageSize><MaxRexmitMessageSize>%uB</MaxRexmitMessageSize><FragmentSize>%uB</FragmentSize>",
            o->max_message, o->max_message, (o->max_message - FRAGMENT_OVERHEAD) & ~3u);
  if (o->peer_count) {
    fputs("<AllowMulticast>false</AllowMulticast></General><Discovery><ParticipantIndex>auto</ParticipantIndex><Peers>", f);
    for (int i = 0; i < o->peer_count; i++)
      fprintf(f, "<Peer address=\"%s\"/>", o->peers[i]);
    fputs("</Peers></Discovery>", f);
  } else {
    fputs("</General>", f);
  }
  fputs(o->xml ? o->xml : "", f);
  fclose(f);
  domain = must(dds_create_domain(o->domain, xml), "create domain");
  dds_qos_t *qos = dds_create_qos();
  dds_qset_userdata(qos, "enclave=/;", strlen("enclave=/;"));
  if (o->enclave)
    secure(qos, o->enclave);
  participant = must(dds_create_participant(o->domain, qos, NULL), "create participant");
  publisher = must(dds_create_publisher(participant, NULL, NULL), "create publisher");
  subscriber = must(dds_create_subscriber(participant, NULL, NULL), "create subscriber");
  node_id = o->id;
  dds_delete_qos(qos);
  free(xml);
}

// The two types have one layout in memory, so lab_Sample serves for both.
static void data_available(dds_entity_t reader, void *topic) {
  dds_sample_info_t info;
  for (void *loan = NULL; dds_take(reader, &loan, &info, 1, 1) > 0; loan = NULL) {
    const lab_Sample *s = loan;
    if (info.valid_data)
      on_sample(topic, &(struct sample){s->instance, {}, s->data._buffer, s->data._length});
    if (info.instance_state == DDS_IST_NOT_ALIVE_DISPOSED)
      on_dispose(topic, s->instance);
    dds_return_loan(reader, &loan, 1);
  }
}

void stack_take(struct topic *t) { data_available(entity(t), t); }

static void liveliness_changed(dds_entity_t self, const dds_liveliness_changed_status_t s, void *topic) {
  on_liveliness(topic, s.alive_count, s.not_alive_count);
}

static void publication_matched(dds_entity_t self, const dds_publication_matched_status_t s, void *topic) {
  on_match(topic, s.current_count);
}

static void subscription_matched(dds_entity_t self, const dds_subscription_matched_status_t s, void *topic) {
  on_match(topic, s.current_count);
}

// The writer and the reader of one client, or of one server, share an id in their user data.
static void mark_service(dds_qos_t *qos, const struct topic *t) {
  bool request = !strncmp(t->name, "rq/", 3);
  char mark[32];
  if (request || !strncmp(t->name, "rr/", 3))
    dds_qset_userdata(qos, mark, sprintf(mark, "%sid=%x;", request == t->writer ? "client" : "service", node_id));
}

void stack_add(struct topic *t) {
  dds_topic_descriptor_t type = t->keys ? lab_KeyedSample_desc : lab_Sample_desc;
  if (t->type)
    type.m_typename = t->type;
  dds_entity_t topic = must(dds_create_topic(participant, &type, t->name, NULL, NULL), t->name);

  dds_qos_t *qos = dds_create_qos();
  dds_history_kind_t history = t->keep_all ? DDS_HISTORY_KEEP_ALL : DDS_HISTORY_KEEP_LAST;
  dds_qset_reliability(qos, t->reliable ? DDS_RELIABILITY_RELIABLE : DDS_RELIABILITY_BEST_EFFORT, t->reliable ? DDS_INFINITY : 0);
  dds_qset_history(qos, history, t->depth);
  dds_qset_writer_data_lifecycle(qos, false);
  if (t->transient_local) {
    dds_qset_durability(qos, DDS_DURABILITY_TRANSIENT_LOCAL);
    dds_qset_durability_service(qos, 0, history, t->depth, DDS_LENGTH_UNLIMITED, DDS_LENGTH_UNLIMITED, DDS_LENGTH_UNLIMITED);
  }
  if (t->lifespan)
    dds_qset_lifespan(qos, t->lifespan);
  dds_qset_liveliness(qos, t->manual_liveliness ? DDS_LIVELINESS_MANUAL_BY_TOPIC : DDS_LIVELINESS_AUTOMATIC, t->lease ? t->lease : DDS_INFINITY);
  mark_service(qos, t);

  dds_listener_t *listener = dds_create_listener(t);
  if (!t->take_hz)
    dds_lset_data_available(listener, data_available);
  dds_lset_liveliness_changed(listener, liveliness_changed);
  dds_lset_publication_matched(listener, publication_matched);
  dds_lset_subscription_matched(listener, subscription_matched);
  t->endpoint = (void *)(intptr_t)must((t->writer ? dds_create_writer : dds_create_reader)(t->writer ? publisher : subscriber, topic, qos, listener), t->name);
  dds_delete_listener(listener);
  dds_delete_qos(qos);
}

static bool in_time(dds_return_t result, const struct topic *t) {
  return !closed && result != DDS_RETCODE_TIMEOUT && must(result, t->name) == DDS_RETCODE_OK;
}

bool stack_write(struct topic *t, const struct sample *s) {
  lab_Sample sample = {s->instance, {._maximum = s->length, ._length = s->length, ._buffer = s->data}};
  return in_time(dds_write(entity(t), &sample), t);
}

bool stack_dispose(struct topic *t, uint32_t instance) {
  return in_time(dds_dispose(entity(t), &(lab_Sample){.instance = instance}), t);
}

bool stack_wait_acked(struct topic *t, int milliseconds) {
  return in_time(dds_wait_for_acks(entity(t), DDS_MSECS(milliseconds)), t);
}

void stack_assert_liveliness(struct topic *t) { must(dds_assert_liveliness(entity(t)), t->name); }

void stack_guid(const struct topic *t, uint8_t guid[16]) { must(dds_get_guid(t ? entity(t) : participant, (dds_guid_t *)guid), "get a GUID"); }

void stack_list_nodes(const uint8_t list[NODE_LIST_SIZE]) {
  dds_topic_descriptor_t type = lab_NodeList_desc;
  type.m_typename = NODE_LIST_TYPE;
  dds_entity_t topic = must(dds_create_topic(participant, &type, NODE_LIST_TOPIC, NULL, NULL), NODE_LIST_TOPIC);
  dds_qos_t *qos = dds_create_qos();
  dds_qset_reliability(qos, DDS_RELIABILITY_RELIABLE, DDS_INFINITY);
  dds_qset_durability(qos, DDS_DURABILITY_TRANSIENT_LOCAL);
  must(dds_write(must(dds_create_writer(publisher, topic, qos, NULL), NODE_LIST_TOPIC), list), NODE_LIST_TOPIC);
  must(dds_create_reader(subscriber, topic, qos, NULL), NODE_LIST_TOPIC);
  dds_delete_qos(qos);
}

void stack_close(void) {
  closed = true;
  dds_delete(publisher); // first, as a node's writers go before its participant
  dds_delete(domain);
}
