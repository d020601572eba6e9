// A peer is the C files here that name no stack, linked with one DDS stack.
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

// A topic's size counts the instance and the sequence length, as CDR does.
enum { CDR_OVERHEAD = 8, MIN_SIZE = 32, MAX_UNICAST_PEERS = 16 };

// ROS's list of nodes is sent as an array of this many bytes, with zeros after its end.
enum { NODE_LIST_SIZE = 4096 };
#define NODE_LIST_TOPIC "ros_discovery_info"
#define NODE_LIST_TYPE "rmw_dds_common::msg::dds_::ParticipantEntitiesInfo_"

struct topic {
  int index; // position on the command line; names it in commands and events
  const char *name;
  const char *type; // the name to announce for it, or NULL for that in sample.idl
  bool writer, reliable, keep_all, transient_local, related, manual_liveliness;
  int depth;
  uint32_t size, keys, idle_keys, burst;
  double hz, take_hz, assert_hz;
  int64_t lifespan, lease; // nanoseconds; 0 is for ever
  int with;       // the writer whose every sample this one follows, or -1
  int reply;      // the writer that answers each sample, or -1
  void *endpoint; // the stack's
};

struct options {
  uint32_t id, domain, max_message;
  uint64_t flow_limit;
  bool ipv6, multicast;
  const char *address, *xml;
  const char *enclave; // the folder of keys, with DDS Security
  const char *node;    // the full name of the ROS node, if it is one
  bool short_gids;     // as from Iron on
  const char *peers[MAX_UNICAST_PEERS];
  int peer_count, topic_count;
  struct topic *topics;
};

// A related_sample_identity. Sequence 0 is none; a request leaves the GUID to the stack.
struct identity {
  uint8_t guid[16];
  uint32_t seq;
};

struct sample {
  uint32_t instance;
  struct identity related;
  uint8_t *data;
  uint32_t length;
};

// The front of a sample's data. Sequence 0 is a warm-up. A reply repeats its
// request's time, publisher and sequence.
struct stamp {
  int64_t written;
  uint32_t publisher, seq, length, instance;
};

void parse_options(int argc, char **argv, struct options *);
// Calls set with each participant property that names a file of the enclave.
void enclave_properties(const char *enclave, void (*set)(void *qos, const char *name, const char *value), void *qos);
void die(const char *format, ...) __attribute__((noreturn, format(printf, 1, 2)));

void ros_announce(const struct options *);

void payload_fill(uint8_t *data, const struct stamp *);
bool payload_verify(const struct sample *, struct stamp *);

// What a stack provides. Write and dispose return false on a timeout.
void stack_open(const struct options *);
void stack_add(struct topic *);
bool stack_write(struct topic *, const struct sample *);
bool stack_dispose(struct topic *, uint32_t instance);
bool stack_wait_acked(struct topic *, int milliseconds);
void stack_assert_liveliness(struct topic *);
void stack_take(struct topic *); // calls on_sample and on_dispose for all that waits
void stack_guid(const struct topic *, uint8_t guid[16]); // for NULL, the participant's
void stack_list_nodes(const uint8_t list[NODE_LIST_SIZE]); // makes ROS's writer and reader of it, and writes
void stack_close(void);

// What a stack calls, from any thread.
void on_match(const struct topic *, int count);
void on_liveliness(const struct topic *, int alive, int not_alive);
void on_sample(const struct topic *, const struct sample *);
void on_dispose(const struct topic *, uint32_t instance);

#ifdef __cplusplus
}
#endif
