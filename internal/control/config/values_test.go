package config

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
	"github.com/shaperd/shaperd/shaper"
)

func TestParseRate(t *testing.T) {
	for text, want := range map[string]int64{
		"auto": 0, "AUTO": 0, "20mbit": 20e6, "20Mbit": 20e6, "20 Mbit/s": 20e6, " 47.5mbit ": 47.5e6, "20 mbits/sec": 20e6,
		"9600bit": 9600, ".5gbit": 5e8, "1mibit": 1 << 20, "2.5 MByte/s": 20e6, "1e3kbit": 1e6,
	} {
		if got, err := ParseRate(text); got != want || err != nil {
			t.Errorf("%q: got %d, %v, want %d", text, got, err, want)
		}
	}
	const both = "write 20mbit if you mean bits, or 160mbit if you mean bytes"
	for text, want := range map[string]string{
		"20": both, "20000000": both, "20mbps": both, "20 Mbps": both, "20MB/s": both, "20M": both,
		"0mbit": "out of range", "-5mbit": "out of range", "20bit": "out of range", "1e99gbit": "out of range",
		"2,5mbit": "use a point", "20mbti": `did you mean "mbit"?`, "-1": "write auto", "": "cannot read", "NaN": "cannot read",
	} {
		if _, err := ParseRate(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzParseRate(f *testing.F) {
	f.Add("47.5 Mbit/s")
	f.Fuzz(func(t *testing.T, text string) {
		rate, err := ParseRate(text)
		if err != nil || rate == 0 {
			return
		}
		if again, err := ParseRate(FormatRate(rate)); again != rate {
			t.Fatalf("%d came back as %d, %v", rate, again, err)
		}
	})
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "0.5s": 500 * time.Millisecond, "10 MS": 10 * time.Millisecond, "100µs": 100 * time.Microsecond,
		"1m30s": 90 * time.Second, "2 min": 2 * time.Minute, "365d": MaxDuration, "8760h0m0s": MaxDuration,
	} {
		if got, err := parseDuration(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v, want %v", text, got, err, want)
		}
	}
}

func TestPatchController(t *testing.T) {
	base := shaper.Params{MaxTokens: 20, TokensAdded: 10, BytesPerToken: 1024, Period: time.Second}
	got, err := PatchController(base, []byte(`{"max_tokens": "unlimited", "period": "0.5s", "scope": "shared", "tokens_leaked_per_period": 3}`))
	if want := (shaper.Params{MaxTokens: -1, TokensAdded: 10, TokensLeaked: 3, BytesPerToken: 1024, Period: time.Second / 2, Scope: shaper.Shared}); got != want || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	for seconds, period := range map[float64]time.Duration{-1: shaper.Infinite, 0: 0, 1e-7: 100, 0.01: 10 * time.Millisecond} {
		report, _ := json.Marshal(status.Controller{
			Name: "c", Scope: "destination", Scheduling: "edf", MaxTokens: 20, TokensAddedPerPeriod: 10, BytesPerToken: 1024, PeriodSeconds: seconds,
		})
		want := base
		want.Period = period
		if got, err := PatchController(shaper.Defaults(), report); got != want || err != nil {
			t.Errorf("%s: got %+v, %v", report, got, err)
		}
	}
	for body, want := range map[string]string{
		`null`: "JSON object", `[]`: "JSON object", `{} x`: "JSON object",
		`{"max_token": 1}`: `"max_tokens"`, `{"max_tokens": null}`: "max_tokens", `{"period": 10}`: "needs a unit",
		`{"max_tokens": 5, "scope": 1}`: "scope", `{"period": "1s", "period_seconds": 1}`: "not both",
	} {
		if got, err := PatchController(base, []byte(body)); got != base || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %+v, %v, want %q", body, got, err, want)
		}
	}
}

func FuzzPatchController(f *testing.F) {
	f.Add([]byte(`{"max_tokens": 5, "period_seconds": 0.01, "scheduling": "rr"}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		p, err := PatchController(shaper.Defaults(), body)
		if p.Validate() != nil || err != nil && p != shaper.Defaults() {
			t.Fatalf("got %+v, %v", p, err)
		}
	})
}
