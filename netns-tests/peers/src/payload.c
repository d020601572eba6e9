// A payload is a stamp, then words that depend on the stamp and on their own
// position, so bytes that are misplaced or from another sample never verify.
#include <string.h>

#include "peer.h"

static const uint64_t STEP = 0x9e3779b97f4a7c15;

static uint64_t first_word(const struct stamp *s) {
  return ((uint64_t)s->publisher << 32 | s->seq) * 0xbf58476d1ce4e5b9 ^ (uint64_t)s->written;
}

void payload_fill(uint8_t *data, const struct stamp *s) {
  memcpy(data, s, sizeof *s);
  uint64_t word = first_word(s);
  size_t at = sizeof *s;
  for (; at + 8 <= s->length; at += 8, word += STEP)
    memcpy(data + at, &word, 8);
  memcpy(data + at, &word, s->length - at);
}

bool payload_verify(const struct sample *sample, struct stamp *s) {
  memset(s, 0, sizeof *s);
  if (sample->length < sizeof *s)
    return false;
  memcpy(s, sample->data, sizeof *s);
  if (s->length != sample->length || s->instance != sample->instance)
    return false;
  uint64_t word = first_word(s);
  size_t at = sizeof *s;
  for (; at + 8 <= s->length; at += 8, word += STEP)
    if (memcmp(sample->data + at, &word, 8))
      return false;
  return !memcmp(sample->data + at, &word, s->length - at);
}
