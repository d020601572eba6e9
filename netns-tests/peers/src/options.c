#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "peer.h"

static const char usage[] =
    "usage: peer [NODE OPTION]... {--pub|--sub NAME [TOPIC OPTION]...}...\n"
    "node:  --id N --domain N --ipv6 --address IP --peer IP --multicast\n"
    "       --max-message BYTES --flow-limit BITS_PER_SECOND --xml CYCLONE_CONFIG --enclave DIR\n"
    "       --node ROS_NAME --short-gids\n"
    "topic: --size BYTES --hz N --reliable --depth N --keep-all --transient-local\n"
    "       --keys N --idle-keys N --related --reply TOPIC --burst N --with TOPIC --take-hz N\n"
    "       --lifespan NS --lease NS --manual-liveliness --assert-hz N --type NAME\n"
    "stdin: write TOPIC COUNT | warm TOPIC | dispose TOPIC KEY | acked TOPIC MS | stop TOPIC\n"
    "       assert TOPIC | leave\n"
    "TOPIC is a position among the --pub and --sub options, from 0.";

void die(const char *format, ...) {
  va_list args;
  va_start(args, format);
  vfprintf(stderr, format, args);
  va_end(args);
  fputc('\n', stderr);
  _exit(1);
}

static const char *text(char ***arg) {
  if (!(*arg)[1])
    die("%s needs a value", **arg);
  return *++*arg;
}

static double number(char ***arg) {
  char *end;
  const char *value = text(arg);
  double n = strtod(value, &end);
  if (end == value || *end || n < 0)
    die("%s: \"%s\" is not a number of 0 or more", (*arg)[-1], value);
  return n;
}

#define IS(name) (!strcmp(**arg, name))

static bool node_option(char ***arg, struct options *o) {
  if IS("--id") o->id = number(arg);
  else if IS("--domain") o->domain = number(arg);
  else if IS("--ipv6") o->ipv6 = true;
  else if IS("--address") o->address = text(arg);
  else if IS("--multicast") o->multicast = true;
  else if IS("--max-message") o->max_message = number(arg);
  else if IS("--flow-limit") o->flow_limit = number(arg);
  else if IS("--xml") o->xml = text(arg);
  else if IS("--enclave") o->enclave = text(arg);
  else if IS("--node") o->node = text(arg);
  else if IS("--short-gids") o->short_gids = true;
  else if IS("--peer") {
    if (o->peer_count == MAX_UNICAST_PEERS)
      die("--peer: at most %d", MAX_UNICAST_PEERS);
    o->peers[o->peer_count++] = text(arg);
  } else if (IS("--pub") || IS("--sub")) {
    struct topic *t = &o->topics[o->topic_count];
    *t = (struct topic){.index = o->topic_count++, .writer = IS("--pub"), .depth = 1, .size = MIN_SIZE, .burst = 1, .reply = -1, .with = -1};
    t->name = text(arg);
  } else return false;
  return true;
}

static bool topic_option(char ***arg, struct topic *t) {
  if IS("--size") t->size = number(arg);
  else if IS("--type") t->type = text(arg);
  else if IS("--hz") t->hz = number(arg);
  else if IS("--reliable") t->reliable = true;
  else if IS("--depth") t->depth = number(arg);
  else if IS("--keep-all") t->keep_all = true;
  else if IS("--transient-local") t->transient_local = true;
  else if IS("--keys") t->keys = number(arg);
  else if IS("--related") t->related = true;
  else if IS("--reply") t->reply = number(arg);
  else if IS("--idle-keys") t->idle_keys = number(arg);
  else if IS("--burst") t->burst = number(arg);
  else if IS("--with") t->with = number(arg);
  else if IS("--take-hz") t->take_hz = number(arg);
  else if IS("--lifespan") t->lifespan = number(arg);
  else if IS("--lease") t->lease = number(arg);
  else if IS("--manual-liveliness") t->manual_liveliness = true;
  else if IS("--assert-hz") t->assert_hz = number(arg);
  else return false;
  return true;
}

void enclave_properties(const char *enclave, void (*set)(void *qos, const char *name, const char *value), void *qos) {
  // Fast DDS has the plugin's name in the middle of each. Both stacks ignore the other's.
  static const struct { const char *group, *plugin, *name, *file; } files[] = {
      {"auth", "PKI-DH", "identity_ca", "ca.pem"},
      {"auth", "PKI-DH", "identity_certificate", "cert.pem"},
      {"auth", "PKI-DH", "private_key", "key.pem"},
      {"access", "Access-Permissions", "permissions_ca", "ca.pem"},
      {"access", "Access-Permissions", "governance", "governance.p7s"},
      {"access", "Access-Permissions", "permissions", "permissions.p7s"},
  };
  for (size_t i = 0; i < sizeof files / sizeof *files; i++) {
    char name[128], uri[4096];
    snprintf(uri, sizeof uri, "file://%s/%s", enclave, files[i].file);
    snprintf(name, sizeof name, "dds.sec.%s.%s", files[i].group, files[i].name);
    set(qos, name, uri);
    snprintf(name, sizeof name, "dds.sec.%s.builtin.%s.%s", files[i].group, files[i].plugin, files[i].name);
    set(qos, name, uri);
  }
}

void parse_options(int argc, char **argv, struct options *o) {
  *o = (struct options){.topics = calloc(argc, sizeof *o->topics)};
  for (char **arg = argv + 1; *arg; arg++)
    if (!node_option(&arg, o) && !(o->topic_count && topic_option(&arg, &o->topics[o->topic_count - 1])))
      die("unexpected %s\n%s", *arg, usage);
  if (!o->topic_count)
    die("%s", usage);
  for (struct topic *t = o->topics; t < o->topics + o->topic_count; t++) {
    if (t->size < MIN_SIZE)
      die("%s: the least size is %d", t->name, MIN_SIZE);
    if (t->reply >= 0 && (t->reply >= o->topic_count || !o->topics[t->reply].writer))
      die("%s: --reply must name a --pub topic", t->name);
    if (t->with >= 0 && (t->with >= o->topic_count || !o->topics[t->with].writer || t->with == t->index))
      die("%s: --with must name another --pub topic", t->name);
    if (!t->burst || (t->idle_keys && t->idle_keys >= t->keys))
      die("%s: want a --burst of 1 or more, and fewer --idle-keys than --keys", t->name);
  }
}
