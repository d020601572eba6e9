// Makes a peer a ROS node, by publishing rmw_dds_common's ParticipantEntitiesInfo.
#include <string.h>

#include "peer.h"

static uint8_t list[NODE_LIST_SIZE];
static size_t used;

static void put(const void *value, size_t size) {
  if (used + size > sizeof list)
    die("--node: too many topics");
  memcpy(list + used, value, size);
  used += (size + 3) & ~3u;
}

static void put_count(uint32_t count) { put(&count, sizeof count); }

static void put_string(const char *text, size_t length) {
  char terminated[257] = "";
  strncat(terminated, text, length < 256 ? length : 256);
  put_count(strlen(terminated) + 1);
  put(terminated, strlen(terminated) + 1);
}

static void put_gid(const struct options *o, const struct topic *t) {
  uint8_t gid[24] = {};
  stack_guid(t, gid);
  put(gid, o->short_gids ? 16 : sizeof gid);
}

void ros_announce(const struct options *o) {
  const char *slash = strrchr(o->node, '/');
  if (!slash)
    die("--node: want a name such as /talker");
  put_gid(o, NULL);
  put_count(1);
  put_string(o->node, slash == o->node ? 1 : slash - o->node);
  put_string(slash + 1, strlen(slash + 1));
  for (int writer = 0; writer <= 1; writer++) {
    int count = 0;
    for (int i = 0; i < o->topic_count; i++)
      count += o->topics[i].writer == writer;
    put_count(count);
    for (int i = 0; i < o->topic_count; i++)
      if (o->topics[i].writer == writer)
        put_gid(o, &o->topics[i]);
  }
  stack_list_nodes(list);
}
