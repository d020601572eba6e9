package importer

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/support/safetext"
)

type imported struct {
	Result
	*config.Config
}

func read(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func mustImport(t *testing.T, text, profile string) imported {
	t.Helper()
	r, err := Import(strings.NewReader(text), profile)
	if err != nil {
		t.Fatal(err)
	}
	return imported{r, load(t, r)}
}

// load checks what holds for every import.
func load(t *testing.T, r Result) *config.Config {
	t.Helper()
	c, err := config.Parse("imported", r.YAML)
	if err != nil {
		t.Fatalf("%v\n%s", err, r.YAML)
	}
	rest := *c
	rest.Topics, rest.Controllers = nil, config.Default().Controllers
	if diff := cmp.Diff(config.Default(), &rest); diff != "" {
		t.Fatalf("the import sets more than controllers and topics: %s", diff)
	}
	for _, line := range append(strings.Split(string(r.YAML), "\n"), r.Lost...) {
		if line != safetext.Escape(line) {
			t.Fatalf("unprintable line %q", line)
		}
	}
	return c
}

func (i imported) want(t *testing.T, topics []config.Topic, lost ...string) {
	t.Helper()
	if diff := cmp.Diff(topics, i.Topics); diff != "" {
		t.Error(diff)
	}
	if len(i.Lost) != len(lost) {
		t.Fatalf("lost %q, want %q", i.Lost, lost)
	}
	for n, want := range lost {
		if !strings.Contains(i.Lost[n], want) || !bytes.Contains(i.YAML, []byte(i.Lost[n])) {
			t.Errorf("lost %q, want %q, in the config too", i.Lost[n], want)
		}
	}
}

func (i imported) wantRate(t *testing.T, controller string, want float64) {
	t.Helper()
	if got := i.Flow(controller).BitsPerSecond(); !(math.Abs(got/want-1) <= rateTolerance) {
		t.Errorf("%s has %.0f bit/s, want %.0f\n%s", controller, got, want, i.YAML)
	}
}

func TestEncodings(t *testing.T) {
	text := read(t, "testdata/connext.xml")
	want := mustImport(t, text, "").YAML
	for label, enc := range map[string]encoding.Encoding{
		"UTF-8": unicode.UTF8BOM, "UTF-16": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"ISO-8859-1": charmap.ISO8859_1, "windows-1252": encoding.Nop,
	} {
		saved, err := enc.NewEncoder().String(strings.NewReplacer("UTF-8", label, "\n", "\r\n").Replace(text))
		if err != nil {
			t.Fatal(err)
		}
		if diff := cmp.Diff(string(want), string(mustImport(t, saved, "").YAML)); diff != "" {
			t.Errorf("%s: %s", label, diff)
		}
	}
}

func TestControllerNames(t *testing.T) {
	sample := read(t, "testdata/fastdds.xml")
	for name, want := range map[string]string{
		"débit lent": "debit_lent", "de\u0301bit lent": "debit_lent", "慢": "controller", "default": "default_2", "null": "null", "10": "10",
	} {
		if got := mustImport(t, strings.ReplaceAll(sample, "radio", name), "").Topics[0].Controller; got != want {
			t.Errorf("%q became %q, want %q", name, got, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	var bomb strings.Builder
	for i := range 40 {
		fmt.Fprintf(&bomb, `<qos_profile name="p%d" base_name="p%d"><base_name><element>p%[2]d</element></base_name></qos_profile>`, i+1, i)
	}
	for text, want := range map[string]string{
		"":                   "not an XML file",
		"<dds/>":             "no flow controller found",
		"<dds>\n<a>\n</dds>": "line 3: not valid XML",
		"<a>caf\xe9</a>":     "not UTF-8",
		`<!DOCTYPE a [<!ENTITY x "y">]><a>&x;</a>`:                    "not valid XML",
		strings.Repeat("<a>", 100):                                    "past the limit",
		strings.Repeat(" ", MaxSize+1):                                "larger than 8MiB",
		bomb.String():                                                 "too many profiles",
		`<qos_profile name="p" base_name="BuiltinQosLib::SlowFlow"/>`: "defined inside Connext",
	} {
		if _, err := Import(strings.NewReader(text), ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", quote(text), err, want)
		}
	}
	for _, path := range []string{"testdata/connext.xml", "testdata/fastdds.xml"} {
		if _, err := Import(strings.NewReader(read(t, path)), "absent"); err == nil || !strings.Contains(err.Error(), `"absent"`) {
			t.Errorf("%s: got %v", path, err)
		}
	}
}

func TestTheConfigExplainsASplitToken(t *testing.T) {
	const want = `controllers:
  video:
    # 209.7 Mbit/s, in one bucket for all destinations.
    # Connext's tokens held 8192 bytes. A token is one packet here, so they are
    # split into tokens of 1024 bytes, at the same rate and burst.
    scope: shared
    scheduling: hpf
    max_tokens: 256
    tokens_added_per_period: 256
    tokens_leaked_per_period: 0
    period: 10ms
    bytes_per_token: 1024
`
	if got := mustImport(t, read(t, "testdata/connext.xml"), "").YAML; !bytes.Contains(got, []byte(want)) {
		t.Errorf("the controller is not in:\n%s", got)
	}
}

func FuzzImport(f *testing.F) {
	f.Add(read(f, "testdata/connext.xml"))
	f.Add(read(f, "testdata/fastdds.xml"))
	f.Fuzz(func(t *testing.T, text string) {
		if r, err := Import(strings.NewReader(text), ""); err == nil {
			load(t, r)
		}
	})
}

// FuzzText puts any text where the samples have names and numbers.
func FuzzText(f *testing.F) {
	places := []string{"video", "radio", "rt/camera/front", "odom", "Radio", "lifespan", "8192", "32", "10000000", "262144", "100", "20"}
	for _, s := range []string{
		"x\ninterfaces:\n  - name: eth0", "x\rpoll: {listen: ':1'}", "x\u0085a: b\u2028c: d", `a" # \`, "a: b", "*a", "&a", "null", "~",
		"default", "period", "<<", "-", "a\u00a0b", "\u202egnp", "0", "-1", "1", "2147483647", strings.Repeat("é", 300),
	} {
		for place := range places {
			f.Add(s, uint(place))
		}
	}
	samples := []string{read(f, "testdata/connext.xml"), read(f, "testdata/fastdds.xml")}
	f.Fuzz(func(t *testing.T, s string, place uint) {
		var escaped strings.Builder
		if err := xml.EscapeText(&escaped, []byte(s)); err != nil {
			t.Fatal(err)
		}
		for _, sample := range samples {
			text := strings.ReplaceAll(sample, places[place%uint(len(places))], escaped.String())
			if r, err := Import(strings.NewReader(text), ""); text != sample && err == nil {
				load(t, r)
			}
		}
	})
}
