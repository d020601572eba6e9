package neighbour

import (
	"net/netip"
	"testing"
	"time"
)

const buffer = 212992

func silentFor(age time.Duration, failed bool, count int) (all []Silent) {
	for i := range count {
		all = append(all, Silent{netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), failed, age})
	}
	return all
}

func holding(bytes int) func() sockets { return func() sockets { return sockets{bytes, buffer} } }

func TestWhenTheLimitIsLowered(t *testing.T) {
	for name, c := range map[string]struct {
		silent  []Silent
		held    int
		lowered bool
	}{
		"a full socket, and nobody silent":   {nil, buffer, false},
		"a full socket, and just asked":      {silentFor(100*time.Millisecond, false, 2), buffer, false},
		"a full socket, and no answer":       {silentFor(answerTime, false, 2), buffer, true},
		"one full queue":                     {silentFor(answerTime, false, 1), 92 * 2304, true},
		"a burst that waits for a late host": {silentFor(2*time.Second, false, 1), 180_000, false},
		"a sleeper that was not woken":       {silentFor(0, true, 1), 180_000, true},
		"pings to dead hosts":                {silentFor(0, true, 20), 20_000, false},
	} {
		var j judge
		if j.look(time.Hour, c.silent, holding(c.held)); (j.limit != 0) != c.lowered {
			t.Errorf("%s: the limit is %d", name, j.limit)
		}
	}
}

func TestTheQueuesTogetherFitHalfABuffer(t *testing.T) {
	var j judge
	for count := 1; count <= 100; count++ {
		j.look(time.Hour, silentFor(time.Second, false, count), holding(buffer))
		if share := buffer / 2 / count; !ours(j.limit) || j.limit > share || j.limit <= share-markModulus {
			t.Errorf("%d addresses get %d bytes each", count, j.limit)
		}
	}
}

func TestTheLimitLastsAsLongAsItsNeed(t *testing.T) {
	var j judge
	now := time.Hour
	// run looks for a time, while the kernel's rounds of requests follow each other.
	run := func(span time.Duration, count, held int) (lowered time.Duration) {
		for end := now + span; now < end; now += lookEvery {
			if j.look(now, silentFor(now%(3*time.Second), false, count), holding(held)); j.limit != 0 {
				lowered += lookEvery
			}
		}
		return lowered
	}
	run(time.Second, 2, buffer)
	if got := run(time.Minute, 2, 100_000); got != time.Minute {
		t.Errorf("with full queues it was lowered for %v of a minute", got)
	}
	if got := run(time.Minute, 2, 2000); got != holdTime-lookEvery {
		t.Errorf("with empty queues it lasted %v", got)
	}
	if run(time.Second, 2, buffer); j.limit == 0 || run(time.Second, 0, buffer) != 0 || len(j.since) != 0 {
		t.Error("it did not come back with the need, and end with the answers")
	}
}
