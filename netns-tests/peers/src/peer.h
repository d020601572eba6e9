// A peer is main.c, options.c and payload.c linked with one DDS stack.
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

// A topic's size counts the instance and the sequence length, as CDR does.
enum { CDR_OVERHEAD = 8, MIN_SIZE = 32, MAX_UNICAST_PEERS = 16 };

struct topic {
  int index; // position on the command line; names it in commands and events
  const char *name;
  bool writer, reliable, keep_all, transient_local, related;
  int depth;
  uint32_t size, keys;
  double hz;
  int reply;      // the writer that answers each sample, or -1
  void *endpoint; // the stack's
};

struct options {
  uint32_t id, domain, max_message;
  uint64_t flow_limit;
  bool ipv6, multicast;
  const char *address, *xml;
  const char *peers[MAX_UNICAST_PEERS];
  int peer_count, topic_count;
  struct topic *topics;
};

struct sample {
  uint32_t instance;
  uint32_t related; // sequence number of related_sample_identity, or 0
  uint8_t *data;
  uint32_t length;
};

// The front of a sample's data. Sequence 0 is a warm-up.
struct stamp {
  int64_t written;
  uint32_t publisher, seq, length, instance;
};

void parse_options(int argc, char **argv, struct options *);
void die(const char *format, ...) __attribute__((noreturn, format(printf, 1, 2)));

void payload_fill(uint8_t *data, const struct stamp *);
bool payload_verify(const struct sample *, struct stamp *);

// What a stack provides. Write and dispose return false on a timeout.
void stack_open(const struct options *);
void stack_add(struct topic *);
bool stack_write(struct topic *, const struct sample *);
bool stack_dispose(struct topic *, uint32_t instance);
bool stack_wait_acked(struct topic *, int milliseconds);
void stack_close(void);

// What a stack calls, from any thread.
void on_match(const struct topic *, int count);
void on_sample(const struct topic *, const struct sample *);
void on_dispose(const struct topic *, uint32_t instance);

#ifdef __cplusplus
}
#endif
