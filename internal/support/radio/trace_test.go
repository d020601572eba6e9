package radio

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func mustRead(t *testing.T, text string) *Trace {
	t.Helper()
	trace, err := ReadTrace(strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	return trace
}

func TestReadTrace(t *testing.T) {
	trace := mustRead(t, "0\r\n3\n\n 3\n8")
	if trace.Period() != 8*ms || trace.Rate() != 6e6 {
		t.Errorf("%d bit/s over %v", trace.Rate(), trace.Period())
	}
	if got, want := trace.From(10*ms).slots, []time.Duration{ms, ms, 6 * ms, 6 * ms}; !slices.Equal(got, want) {
		t.Errorf("from 10 ms: %v, want %v", got, want)
	}
	for text, want := range map[string]string{
		"":                         "empty",
		"0\n0\n":                   "cannot repeat",
		"1\n2.5\n":                 `line 2: "2.5" is not`,
		"-1\n":                     `line 1: "-1" is not`,
		"99999999999\n":            "49 days",
		"5\n\n4\n":                 "line 3: time goes back from 5 to 4 ms",
		strings.Repeat("1", 1<<17): "line 1: bufio.Scanner: token too long",
	} {
		if _, err := ReadTrace(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", text, err, want)
		}
	}
}

func TestLTE(t *testing.T) {
	const period = 2 * time.Minute
	var last *Trace
	for seed := range uint64(5) {
		trace := LTE(seed, 5e6, period)
		near(t, "the mean rate", float64(trace.Rate()), 5e6, 1e3)
		if !slices.Equal(trace.slots, LTE(seed, 5e6, period).slots) || last != nil && slices.Equal(trace.slots, last.slots) {
			t.Errorf("seed %d does not decide the trace", seed)
		}
		last = trace
		var seconds []int64
		for at := time.Duration(0); at < period; at += time.Second {
			seconds = append(seconds, Config{Trace: trace}.Capacity(at, at+time.Second))
		}
		slices.Sort(seconds)
		if low, high := seconds[12], seconds[108]; high < 3*low || high > 15*low {
			t.Errorf("seed %d: a bad second carries %d bytes, and a good one %d", seed, low, high)
		}
		var stall time.Duration
		for i := 1; i < len(trace.slots); i++ {
			stall = max(stall, trace.slots[i]-trace.slots[i-1])
		}
		if stall < 200*ms || stall > 5*time.Second {
			t.Errorf("seed %d: the longest stall is %v", seed, stall)
		}
	}
}
