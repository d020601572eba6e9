// Commands arrive on stdin and events leave on stdout, a JSON object a line.
// Each writer runs its commands in order on a thread of its own, so a write
// that blocks delays no other topic. The end of stdin ends the process at
// once, and "leave" ends it when the writers have run their commands.
#define _GNU_SOURCE
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "peer.h"

#define SECOND INT64_C(1000000000)
// A writer that falls further behind than this skips ahead, as a camera does.
#define CATCH_UP (SECOND / 10)

#define EVENT(name, topic, format, ...) \
  printf("{\"event\":\"" name "\",\"topic\":%d," format "}\n", (topic)->index, __VA_ARGS__)

struct job {
  enum { WRITE, WARM, REPLY, DISPOSE, ACKED } kind;
  int64_t argument;
  struct stamp request; // what a REPLY answers
  struct identity related;
  unsigned stops; // the writer's, when this was queued; a later stop cancels it
  struct job *next;
};

struct writer {
  struct topic *topic;
  pthread_t thread;
  bool started;
  struct job *first, *last;
  pthread_cond_t wake;
  atomic_uint stops;
  uint32_t seq;
  uint8_t *buffer;
};

static struct options options;
static struct writer *writers;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER; // guards the job queues
static pthread_rwlock_t stack_is_open = PTHREAD_RWLOCK_INITIALIZER; // timers read; the end writes
static atomic_bool closing, leaving;
static uint32_t largest; // of the sizes

static int64_t now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec * SECOND + t.tv_nsec;
}

static struct timespec to_timespec(int64_t t) { return (struct timespec){t / SECOND, t % SECOND}; }

static void sleep_until(int64_t due) {
  struct timespec t = to_timespec(due);
  clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &t, NULL);
}

static bool cancelled(struct writer *w, const struct job *job) { return closing || w->stops != job->stops; }

// Samples take every key once, and then all but the idle ones in turn.
static uint32_t key_of(const struct topic *t, uint32_t seq) {
  if (!t->keys || !seq)
    return 1;
  return seq <= t->keys ? seq : t->idle_keys + (seq - t->keys - 1) % (t->keys - t->idle_keys) + 1;
}

// publish writes one sample of t on w's thread, and tries again while the history is full.
static bool publish(struct writer *w, const struct job *job, struct topic *t, struct stamp stamp) {
  int64_t began = now();
  stamp.length = (stamp.seq ? t->size : MIN_SIZE) - CDR_OVERHEAD;
  stamp.instance = key_of(t, stamp.seq);
  payload_fill(w->buffer, &stamp);
  struct sample sample = {stamp.instance, job->related, w->buffer, stamp.length};
  if (job->kind == WRITE && t->related)
    sample.related.seq = stamp.seq;
  while (!stack_write(t, &sample))
    if (cancelled(w, job))
      return false;
  if (stamp.seq)
    EVENT("write", t, "\"seq\":%u,\"key\":%u,\"at\":%" PRId64 ",\"took\":%" PRId64, stamp.seq, stamp.instance, began, now() - began);
  return true;
}

static struct stamp new_stamp(uint32_t seq) { return (struct stamp){.written = now(), .publisher = options.id, .seq = seq}; }

// publish_next writes the next sample, and one with its stamp on each topic that follows.
static bool publish_next(struct writer *w, const struct job *job) {
  struct stamp stamp = new_stamp(w->seq + 1);
  if (cancelled(w, job) || !publish(w, job, w->topic, stamp))
    return false;
  w->seq++;
  for (struct topic *t = options.topics; t < options.topics + options.topic_count; t++)
    if (t->with == w->topic->index && !publish(w, job, t, stamp))
      return false;
  return true;
}

static bool publish_many(struct writer *w, const struct job *job) {
  int64_t period = w->topic->hz > 0 ? SECOND / w->topic->hz : 0, due = now();
  for (int64_t n = 0; n != job->argument; n++) {
    if (period && n % w->topic->burst == 0) {
      if (now() - due > CATCH_UP)
        due = now();
      sleep_until(due);
      due += period;
    }
    if (!publish_next(w, job))
      return false;
  }
  return true;
}

static bool run(struct writer *w, const struct job *job) {
  switch (job->kind) {
  case WRITE: return publish_many(w, job);
  case WARM: return publish(w, job, w->topic, new_stamp(0));
  case REPLY: return publish(w, job, w->topic, job->request);
  case DISPOSE: return stack_dispose(w->topic, job->argument);
  default: return stack_wait_acked(w->topic, job->argument);
  }
}

static void *work(void *arg) {
  struct writer *w = arg;
  for (;;) {
    pthread_mutex_lock(&lock);
    while (!w->first && !closing && !leaving)
      pthread_cond_wait(&w->wake, &lock);
    struct job *job = closing ? NULL : w->first;
    if (job)
      w->first = job->next;
    pthread_mutex_unlock(&lock);
    if (!job)
      return NULL;
    bool ok = run(w, job);
    if (job->kind != REPLY)
      EVENT("done", w->topic, "\"ok\":%s", ok ? "true" : "false");
    free(job);
  }
}

static void enqueue(struct writer *w, struct job template) {
  struct job *job = malloc(sizeof *job);
  *job = template;
  job->stops = w->stops;
  pthread_mutex_lock(&lock);
  *(w->first ? &w->last->next : &w->first) = job;
  w->last = job;
  if (!w->started && !closing && !leaving) {
    w->started = true;
    if (!(w->buffer = malloc(largest)) || pthread_create(&w->thread, NULL, work, w))
      die("%s: out of memory or threads", w->topic->name);
  }
  pthread_cond_signal(&w->wake);
  pthread_mutex_unlock(&lock);
}

void on_match(const struct topic *t, int count) { EVENT("match", t, "\"count\":%d,\"at\":%" PRId64, count, now()); }

void on_liveliness(const struct topic *t, int alive, int not_alive) {
  EVENT("liveliness", t, "\"alive\":%d,\"notAlive\":%d,\"at\":%" PRId64, alive, not_alive, now());
}

void on_dispose(const struct topic *t, uint32_t instance) { EVENT("dispose", t, "\"key\":%u", instance); }

void on_sample(const struct topic *t, const struct sample *sample) {
  int64_t at = now();
  struct stamp stamp;
  bool intact = payload_verify(sample, &stamp);
  if (intact && !stamp.seq) {
    EVENT("warm", t, "\"publisher\":%u", stamp.publisher);
    return;
  }
  EVENT("sample", t,
        "\"publisher\":%u,\"seq\":%u,\"key\":%u,\"size\":%u,\"related\":%u,\"at\":%" PRId64 ",\"age\":%" PRId64 ",\"intact\":%s",
        stamp.publisher, stamp.seq, sample->instance, sample->length + CDR_OVERHEAD, sample->related.seq, at,
        at - stamp.written, intact ? "true" : "false");
  if (t->reply >= 0)
    enqueue(&writers[t->reply], (struct job){.kind = REPLY, .request = stamp, .related = sample->related});
}

// tick is the timer of a reader that polls, or of a writer that asserts its liveliness.
static void *tick(void *arg) {
  struct topic *t = arg;
  int64_t period = SECOND / (t->writer ? t->assert_hz : t->take_hz);
  for (int64_t due = now();; sleep_until(due += period)) {
    pthread_rwlock_rdlock(&stack_is_open);
    (t->writer ? stack_assert_liveliness : stack_take)(t);
    pthread_rwlock_unlock(&stack_is_open);
  }
  return NULL;
}

static void command(const char *line) {
  char verb[16];
  int index;
  int64_t n = 0;
  if (sscanf(line, "%15s %d %" SCNd64, verb, &index, &n) < 2 || index < 0 || index >= options.topic_count ||
      !options.topics[index].writer)
    die("want a verb and the position of a --pub topic, got: %s", line);
  struct writer *w = &writers[index];
  if (!strcmp(verb, "write")) enqueue(w, (struct job){.kind = WRITE, .argument = n});
  else if (!strcmp(verb, "warm")) enqueue(w, (struct job){.kind = WARM});
  else if (!strcmp(verb, "dispose")) enqueue(w, (struct job){.kind = DISPOSE, .argument = n});
  else if (!strcmp(verb, "acked")) enqueue(w, (struct job){.kind = ACKED, .argument = n});
  else if (!strcmp(verb, "assert")) stack_assert_liveliness(w->topic);
  else if (!strcmp(verb, "stop")) w->stops++;
  else die("unknown command %s", verb);
}

int main(int argc, char **argv) {
  setvbuf(stdout, NULL, _IOLBF, 0);
  parse_options(argc, argv, &options);
  writers = calloc(options.topic_count, sizeof *writers);
  for (int i = 0; i < options.topic_count; i++) {
    writers[i].topic = &options.topics[i];
    pthread_cond_init(&writers[i].wake, NULL);
    if (options.topics[i].size > largest)
      largest = options.topics[i].size;
  }
  stack_open(&options);
  // Writers first: a reader may have to reply as soon as it exists.
  for (int writer = 1; writer >= 0; writer--)
    for (int i = 0; i < options.topic_count; i++)
      if (options.topics[i].writer == writer)
        stack_add(&options.topics[i]);
  if (options.node)
    ros_announce(&options);
  pthread_t timer;
  for (struct topic *t = options.topics; t < options.topics + options.topic_count; t++)
    if ((t->writer ? t->assert_hz : t->take_hz) > 0 && pthread_create(&timer, NULL, tick, t))
      die("%s: out of threads", t->name);
  puts("{\"event\":\"ready\"}");

  char line[128];
  bool more;
  while ((more = fgets(line, sizeof line, stdin)) && strcmp(line, "leave\n"))
    command(line);

  pthread_mutex_lock(&lock);
  *(more ? &leaving : &closing) = true;
  pthread_mutex_unlock(&lock);
  // A Cyclone write may block for ever. Deleting its writer ends that.
  struct timespec limit = to_timespec(now() + SECOND);
  for (struct writer *w = writers; w < writers + options.topic_count; w++)
    if (w->started) {
      pthread_cond_signal(&w->wake);
      pthread_clockjoin_np(w->thread, NULL, CLOCK_MONOTONIC, leaving ? NULL : &limit);
    }
  pthread_rwlock_wrlock(&stack_is_open);
  stack_close();
  _exit(0);
}
