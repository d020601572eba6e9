// Commands arrive on stdin and events leave on stdout, a JSON object a line.
// Each writer runs its commands in order on a thread of its own, so a write
// that blocks delays no other topic. The end of stdin ends the process.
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
  uint32_t related;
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
static atomic_bool closing;

static int64_t now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec * SECOND + t.tv_nsec;
}

static bool cancelled(struct writer *w, const struct job *job) { return closing || w->stops != job->stops; }

// publish writes one sample, and tries again while the writer's history is full.
static bool publish(struct writer *w, const struct job *job, uint32_t seq, uint32_t related) {
  struct topic *t = w->topic;
  struct stamp stamp = {
      .written = now(),
      .publisher = options.id,
      .seq = seq,
      .length = (seq ? t->size : MIN_SIZE) - CDR_OVERHEAD,
      .instance = t->keys && seq ? (seq - 1) % t->keys + 1 : 1,
  };
  payload_fill(w->buffer, &stamp);
  struct sample sample = {stamp.instance, related, w->buffer, stamp.length};
  while (!stack_write(t, &sample))
    if (cancelled(w, job))
      return false;
  if (seq)
    EVENT("write", t, "\"seq\":%u,\"at\":%" PRId64 ",\"took\":%" PRId64, seq, stamp.written, now() - stamp.written);
  return true;
}

static bool publish_many(struct writer *w, const struct job *job) {
  int64_t period = w->topic->hz > 0 ? SECOND / w->topic->hz : 0, due = now();
  for (int64_t n = 0; n != job->argument; n++, due += period) {
    if (now() - due > CATCH_UP)
      due = now();
    if (period)
      clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &(struct timespec){due / SECOND, due % SECOND}, NULL);
    if (cancelled(w, job) || !publish(w, job, w->seq + 1, w->topic->related ? w->seq + 1 : 0))
      return false;
    w->seq++;
  }
  return true;
}

static bool run(struct writer *w, const struct job *job) {
  switch (job->kind) {
  case WRITE: return publish_many(w, job);
  case WARM: return publish(w, job, 0, 0);
  case REPLY: return publish(w, job, job->argument, job->related);
  case DISPOSE: return stack_dispose(w->topic, job->argument);
  default: return stack_wait_acked(w->topic, job->argument);
  }
}

static void *work(void *arg) {
  struct writer *w = arg;
  for (;;) {
    pthread_mutex_lock(&lock);
    while (!w->first && !closing)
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
  if (!w->started && !closing) {
    w->started = true;
    if (!(w->buffer = malloc(w->topic->size)) || pthread_create(&w->thread, NULL, work, w))
      die("%s: out of memory or threads", w->topic->name);
  }
  pthread_cond_signal(&w->wake);
  pthread_mutex_unlock(&lock);
}

void on_match(const struct topic *t, int count) { EVENT("match", t, "\"count\":%d", count); }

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
        stamp.publisher, stamp.seq, sample->instance, sample->length + CDR_OVERHEAD, sample->related, at,
        at - stamp.written, intact ? "true" : "false");
  if (t->reply >= 0)
    enqueue(&writers[t->reply], (struct job){.kind = REPLY, .argument = stamp.seq, .related = sample->related});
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
  }
  stack_open(&options);
  // Writers first: a reader may have to reply as soon as it exists.
  for (int writer = 1; writer >= 0; writer--)
    for (int i = 0; i < options.topic_count; i++)
      if (options.topics[i].writer == writer)
        stack_add(&options.topics[i]);
  puts("{\"event\":\"ready\"}");

  for (char line[128]; fgets(line, sizeof line, stdin);)
    command(line);

  pthread_mutex_lock(&lock);
  closing = true;
  pthread_mutex_unlock(&lock);
  for (struct writer *w = writers; w < writers + options.topic_count; w++)
    if (w->started) {
      pthread_cond_signal(&w->wake);
      pthread_join(w->thread, NULL);
    }
  stack_close();
  _exit(0);
}
