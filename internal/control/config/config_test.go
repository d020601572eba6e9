package config

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/shaperd/shaperd/shaper"
)

var addresses = cmpopts.EquateComparable(netip.Prefix{}, netip.AddrPort{})

func mustParse(t testing.TB, text string) *Config {
	t.Helper()
	c, err := Parse("f", []byte(text))
	if err != nil {
		t.Fatalf("%v\nin:\n%s", err, text)
	}
	return c
}

func mustRead(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func fullConfig() *Config {
	c := Default()
	c.Interfaces = []Interface{
		{Name: "wlan0", Rate: 47_500_000, MTU: 1280, PacketsPerSecond: 4000, Hook: "clsact", Probe: true},
		{Name: "wwan0", MinRate: 500_000, MaxRate: 20_000_000, Hook: "auto", Gate: true, Offload: true},
	}
	c.Controllers["telemetry"] = shaper.Params{
		MaxTokens: 20, TokensAdded: 10, TokensLeaked: 2, BytesPerToken: 1024,
		Period: 10 * time.Millisecond, Scheduling: shaper.HighestPriority, Scope: shaper.Shared,
	}
	c.Topics = []Topic{
		{Match: "/camera/*", KeepLatest: 1, MaxHz: 2.5, EveryNth: 3, MaxAge: 500 * time.Millisecond},
		{Match: "Carte_détaillée", Polled: true},
		{Match: "/diagnostics", Controller: "telemetry", Priority: -1, LatencyBudget: 50 * time.Millisecond},
	}
	lan := netip.MustParsePrefix("192.0.2.0/24")
	c.Destinations = []Destination{{Match: lan, Rate: 2_000_000, PacketsPerSecond: 200, MTU: 1400, Controller: "fixed_rate"}}
	c.Relays = []Relay{{
		Listen:     netip.MustParseAddrPort("127.0.0.1:7500"),
		To:         []netip.AddrPort{netip.MustParseAddrPort("192.0.2.7:7500"), netip.MustParseAddrPort("[2001:db8::7]:7500")},
		Controller: "telemetry", Rate: 1_000_000, MTU: 1200,
	}}
	c.Poll = Poll{Listen: "0.0.0.0:7399", Allow: []netip.Prefix{lan, netip.MustParsePrefix("2001:db8::7/128")}}
	c.Metrics.Listen, c.Limits.Memory, c.Control.Group, c.Discovery.Ask = "127.0.0.1:9399", 32<<20, "robot", false
	return c
}

func TestAsPeopleSaveIt(t *testing.T) {
	text := mustRead(t, "testdata/full.yaml")
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	encode := func(e encoding.Encoding) string {
		s, err := e.NewEncoder().String(crlf)
		if err != nil {
			t.Fatal(err)
		}
		return s
	}
	for name, saved := range map[string]string{
		"plain":            text,
		"BOM":              "\uFEFF" + text,
		"CRLF":             crlf,
		"CR":               strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE":         encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":         encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE, no BOM": encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-32":           encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"Latin-1 comments": strings.NewReplacer("Réglages", "R\xe9glages", "a comment", "\xe9t\xe9").Replace(text),
		"no-break spaces":  strings.ReplaceAll(text, " ", "\u00a0"),
		"harmless tabs":    strings.NewReplacer("\n\n", "\n\t\n\t# note\n", "mtu: ", "mtu:\t", "true\n", "true\t\n").Replace(text),
		"document marks":   "---\n" + text + "...\n---\n",
		"spellings": strings.NewReplacer("47.5mbit", "47.5 Mbit/s", "20mbit", "20Mbit", "0.5s", "500 ms", "hpf", "HPF",
			"false", "Off", "2.5 #", "2.5 Hz #", "1024", "1KiB", "4000", `"4_000"`, "192.0.2.0/24", "192.0.2.9/24",
			"0.0.0.0:", ":", "127.0.0.1", "localhost").Replace(text),
	} {
		t.Run(name, func(t *testing.T) {
			if diff := cmp.Diff(fullConfig(), mustParse(t, saved), addresses); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestEmptyIsDefault(t *testing.T) {
	for _, text := range []string{"", "# nothing", "---\n", "interfaces:\ntopics: []\ncontrollers:\npoll:\n"} {
		if diff := cmp.Diff(Default(), mustParse(t, text)); diff != "" {
			t.Errorf("%q: %s", text, diff)
		}
	}
}

func TestUnlimited(t *testing.T) {
	want := shaper.Params{MaxTokens: -1, TokensAdded: -1, TokensLeaked: -1, BytesPerToken: -1, Period: shaper.Infinite}
	for _, word := range []string{"unlimited", "INFINITE", "-1", "LENGTH_UNLIMITED", ".inf"} {
		c := mustParse(t, fmt.Sprintf("controllers: {c: {max_tokens: %[1]s, tokens_added_per_period: %[1]s, tokens_leaked_per_period: %[1]s, bytes_per_token: %[1]s, period: %[1]s}}", word))
		if got := c.Controllers["c"]; got != want {
			t.Errorf("%s: got %+v", word, got)
		}
	}
}

func TestAnchors(t *testing.T) {
	c := mustParse(t, `
topics:
  - &video {match: /a, keep_latest: 1, controller: slow}
  - {match: /b, <<: *video, keep_latest: 2}
controllers:
  fast: &base {period: &p 10ms, max_tokens: 5}
  slow: {<<: [{max_tokens: 1}, *base], period: *p}
`)
	if want := (Topic{Match: "/b", KeepLatest: 2, Controller: "slow"}); c.Topics[1] != want {
		t.Errorf("got %+v", c.Topics[1])
	}
	if p := c.Controllers["slow"]; p.MaxTokens != 1 || p.Period != 10*time.Millisecond {
		t.Errorf("got %+v", p)
	}
}

func TestMistakes(t *testing.T) {
	const iface, topic, controller = "interfaces:\n  - name: a\n", "topics:\n  - match: /a\n", "controllers:\n  c:\n"
	bomb := "a0: &a0 [x, x]\n"
	for i := range 12 {
		bomb += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 10))
	}
	for _, tt := range []struct {
		text string
		line int
		want string
	}{
		{"interface:\n", 1, `did you mean "interfaces"?`},
		{topic + "    keep_lastest: 1\n", 3, `did you mean "keep_latest"?`},
		{topic + "    MaxHz: 1\n", 3, `did you mean "max_hz"?`},
		{controller + "    tokens_added: 1\n", 3, `did you mean "tokens_added_per_period"?`},
		{topic + "    zzz: 1\n", 3, "choose from controller, copies, cut, every_nth"},
		{topic + "    mtu: 1400\n", 3, "belongs under destinations or interfaces or relays"},
		{"\n```yaml\n" + topic + "```\n", 2, "Markdown"},
		{"poll:\n  topics:\n", 2, "must not be indented"},
		{"controllers:\n  c:\n  period: 1s\n", 3, "indent it under"},
		{iface + "    rate: 20\n", 3, "write 20mbit if you mean bits, or 160mbit"},
		{iface + "    rate:\n", 3, "has no value"},
		{iface + "    rate: [1mbit]\n", 3, "takes one value"},
		{iface + "    hook: clsacts\n", 3, `did you mean "clsact"?`},
		{iface + "    probe: maybe\n", 3, "true or false"},
		{iface + "    mtu: 100\n", 3, "from 576"},
		{iface + "    packets_per_second: 1.000\n", 3, "write 1 or 1000"},
		{iface + "    min_rate: 2mbit\n    max_rate: 1mbit\n", 2, "above max_rate"},
		{iface + "    name: b\n", 3, "already set on line 2"},
		{iface + "  - name: a\n", 3, "listed twice"},
		{iface + "  - rate: 1mbit\n", 3, `needs the key "name"`},
		{iface + "\trate: 1mbit\n", 3, "tab"},
		{iface + "    rate: 1mbit\n    mtu: 1280\n   hook: tcx\n" + topic, 5, "indentation"},
		{iface + "---\n" + topic, 4, "second YAML document"},
		{iface + iface, 3, "already set on line 1"},
		{"interfaces:\n  name: a\n", 2, `"- name: "`},
		{"interfaces: [wlan0]\n", 1, `"- name: VALUE"`},
		{"interfaces:\n  - name: ../../x\n", 2, "cannot name an interface"},
		{controller + "    period: 10\n", 3, "write 10ms or 10s"},
		{controller + "    period: 366d\n", 3, "more than a year"},
		{controller + "    bytes_per_token: 1kB\n", 3, "is 1000 bytes"},
		{controller + "    max_tokens: 0\n", 3, "from 1 to"},
		{"controllers:\n  default: {}\n", 2, "built in"},
		{"controllers:\n  a/b: {}\n", 2, "cannot name a controller"},
		{topic + "    controller: on-demand\n", 3, `not defined under controllers; did you mean "on_demand"?`},
		{topic + "    max_hz: 2,5\n", 3, "use a point"},
		{topic + "    max_hz: 0\n", 3, "polled: true"},
		{topic + "    max_age: 0s\n", 3, "would drop every sample"},
		{topic + "  - match: *\n", 3, "needs quotes"},
		{topic + "  - match: *image\n", 3, "needs quotes"},
		{topic + "  - match: “/b”\n", 3, "typographic quotes"},
		{topic + "  - match: /b\u200b\n", 3, "U+200B"},
		{topic + "  - match: /caf\xe9\n", 3, "not UTF-8"},
		{topic + "  - match: /b\x1b[2J\n", 3, "control character"},
		{"destinations:\n  - match: laptop\n", 2, "not an address"},
		{"poll:\n  allow: []\n", 2, "empty"},
		{"metrics:\n  listen: 9399\n", 2, "127.0.0.1:9399"},
		{"metrics:\n  listen: [::1]:9399\n", 2, "IPv6 address needs quotes"},
		{"limits:\n  memory: 64\n", 2, "64MiB"},
		{"relays:\n  - {listen: '127.0.0.1:1', to: 'localhost:1'}\n", 2, "sends to itself"},
		{"relays:\n  - {listen: ':1', to: '127.0.0.2:1'}\n", 2, "sends to itself"},
		{"relays:\n  - {listen: ':1', to: '127.0.0.1:2'}\n  - {listen: ':2', to: '127.0.0.1:1'}\n", 3, "through another relay"},
		{"relays:\n  - {listen: ':1', to: '192.0.2.1:2'}\n  - {listen: '127.0.0.1:1', to: '192.0.2.1:3'}\n", 3, "has that port"},
		{"relays:\n  - {listen: ':1', to: ['192.0.2.1:2', '192.0.2.1:2']}\n", 2, "twice"},
		{"relays:\n  - {listen: ':1', to: '0.0.0.0:2'}\n", 2, "names no host"},
		{"relays:\n  - {listen: ':1'}\n", 2, `needs the key "to"`},
		{"poll: &a {<<: *a}\n", 1, "alias contains itself"},
		{bomb, 1, "aliases expanded"},
		{"topics:\n" + strings.Repeat("  - match: a\n", maxItems+1), maxItems + 2, "more than 4096"},
		{strings.Repeat("[", MaxSize), 1, "depth"},
		{"topics:\n- {match: a, max_hz: &hz 1." + strings.Repeat("0", 12000) + "}\n" + strings.Repeat("- {match: b, max_hz: *hz}\n", 3000), 2, "longer than 64 bytes"},
	} {
		_, err := Parse("f", []byte(tt.text))
		if err == nil || !strings.HasPrefix(err.Error(), fmt.Sprintf("f:%d: ", tt.line)) || !strings.Contains(err.Error(), tt.want) {
			t.Errorf("%s: got %v, want line %d and %q", quote(tt.text), err, tt.line, tt.want)
		}
	}
}

func TestAllMistakesAreReportedUpToALimit(t *testing.T) {
	for n, want := range map[int]int{3: 3, 1000: maxReported + 1} {
		_, err := Parse("f", []byte("topics:\n"+strings.Repeat("  - mach: a\n", n)))
		if got := strings.Count(fmt.Sprint(err), "\n") + 1; got != want {
			t.Errorf("%d mistakes gave %d lines, want %d", n, got, want)
		}
	}
}

func TestLoadStopsAtTheSizeLimit(t *testing.T) {
	if _, err := Load("/dev/zero"); err == nil || !strings.Contains(err.Error(), "larger than 1MiB") {
		t.Errorf("got %v", err)
	}
	if _, err := Load(filepath.Join(t.TempDir(), "absent")); err == nil || !strings.Contains(err.Error(), "absent") {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(mustRead(f, "testdata/full.yaml")))
	f.Add([]byte("topics: [&a {match: '*'}, {<<: *a}]\ncontrollers: {c: {period: 0, max_tokens: 1}}"))
	f.Add([]byte("\xff\xfea\x00:\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := Parse("f", data)
		if err != nil {
			for line := range strings.SplitSeq(err.Error(), "\n") {
				if !strings.HasPrefix(line, "f:") || strings.ContainsAny(line, "\x1b\r") {
					t.Fatalf("malformed error %q", err)
				}
			}
			return
		}
		for name, p := range c.Controllers {
			if err := p.Validate(); err != nil {
				t.Fatalf("%s: %v", name, err)
			}
		}
		if text := c.Describe() + strings.Join(c.Warnings(), ""); strings.Contains(text, "%!") && !strings.Contains(string(data), "%!") {
			t.Fatal(text)
		}
	})
}
