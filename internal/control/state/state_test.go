package state

import (
	"bytes"
	"compress/gzip"
	"io"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/shaperd/shaperd/poll"
	"github.com/shaperd/shaperd/rtps"
	"github.com/shaperd/shaperd/shaper"
)

var camera = poll.Key{
	Topic: "rt/camera", Subscriber: netip.MustParseAddr("192.0.2.7"),
	Publisher: rtps.GUID{Prefix: rtps.Prefix{1, 15, 3}, Entity: 0x103},
}

// A host runs one daemon after another, on a virtual clock.
type host struct {
	*testing.T
	path, boot string
	now        time.Duration
	log        bytes.Buffer
	polls      *poll.Table
	store      *Store
}

func newHost(t *testing.T) *host {
	h := &host{T: t, path: Path(t.TempDir(), "/run/shaperd/control.sock"), boot: "first", now: time.Hour}
	t.Cleanup(func() { h.store.Close() })
	return h
}

func (h *host) must(err error) {
	h.Helper()
	if err != nil {
		h.Fatal(err)
	}
}

func (h *host) open(polls *poll.Table) *Store {
	return open(Options{h.path, polls, func() time.Duration { return h.now }, slog.New(slog.NewTextHandler(&h.log, nil))}, h.boot)
}

// start kills the running daemon, if there is one, and starts the next.
func (h *host) start() {
	if h.store != nil && !h.store.closed {
		h.store.journal.close()
	}
	h.polls = poll.NewTable(nil)
	h.store = h.open(h.polls)
	h.store.Sync()
}

func (h *host) add(count int64, id string) {
	h.Helper()
	h.must(h.polls.Apply(h.now, poll.Request{Op: poll.Add, Topic: camera.Topic, Subscriber: camera.Subscriber, Count: count, ID: id}))
	h.store.Sync()
}

func (h *host) spend(samples int) {
	for range samples {
		h.polls.Admit(h.now, camera, poll.Rule{})
	}
}

// expect takes -1 for a topic that is not polled.
func (h *host) expect(k poll.Key, want int64) {
	h.Helper()
	if polled, left := h.polls.State(k, poll.Rule{}); polled != (want >= 0) || polled && left != want {
		h.Errorf("polled is %t with %d left, want %d; the log:\n%s", polled, left, want, &h.log)
	}
}

func (h *host) expectLog(words ...string) {
	h.Helper()
	for _, want := range words {
		if !strings.Contains(h.log.String(), want) {
			h.Errorf("the log lacks %q:\n%s", want, &h.log)
		}
	}
}

func (h *host) read(suffix string) string {
	h.Helper()
	data, err := os.ReadFile(h.path + suffix)
	h.must(err)
	return string(data)
}

func (h *host) expectNoFile() {
	h.Helper()
	if files, _ := filepath.Glob(h.path + "*"); files != nil {
		h.Errorf("left behind: %q", files)
	}
}

func TestCountersAreExactWithoutAWriteForEachSample(t *testing.T) {
	h := newHost(t)
	h.start()
	h.add(100_000, "a")
	before := h.read(stateSuffix)
	h.spend(30)
	h.polls.Refund(camera)
	if h.store.Sync(); h.read(stateSuffix) != before {
		t.Error("a few samples had the file written")
	}
	h.start()
	h.add(100_000, "a")
	h.expect(camera, 99_971)

	for range 9 { // the journal comes round
		h.store.Sync()
		h.spend(1000)
	}
	h.start()
	h.expect(camera, 90_971)
	h.spend(1)
	h.store.Close()
	h.start()
	h.expect(camera, 90_970)
}

func TestATornRecordCostsOnlyItself(t *testing.T) {
	h := newHost(t)
	h.start()
	h.add(10, "")
	h.spend(3)
	h.store.journal.data[2*recordSize+20]++
	h.start()
	h.expect(camera, 8)
}

func TestALongRunIsNotTakenForALongPause(t *testing.T) {
	h := newHost(t)
	h.start()
	h.add(1, "")
	for range 600 {
		h.now += time.Second
		h.polls.Expire(h.now, func(string, netip.Addr) bool { return true }, func(rtps.GUID) bool { return true })
		h.store.Sync()
	}
	h.now += time.Minute
	h.start()
	h.expect(camera, 1)
}

// The fixtures are the files as a kill leaves them. They must open in every later version.
func TestVersion1Opens(t *testing.T) {
	h := newHost(t)
	snapshot, err := os.ReadFile("testdata/v1.state")
	h.must(err)
	packed, err := os.ReadFile("testdata/v1.journal.gz")
	h.must(err)
	unpack, err := gzip.NewReader(bytes.NewReader(packed))
	h.must(err)
	records, err := io.ReadAll(unpack)
	h.must(err)
	h.must(os.WriteFile(h.path+stateSuffix, snapshot, 0o600))
	h.must(os.WriteFile(h.path+journalSuffix, records, 0o600))
	h.now += time.Second
	h.start()

	h.add(10, "click-17")
	h.expect(camera, 5) // 2 spent before the snapshot, and 3 after
	other := camera
	other.Publisher.Entity++
	h.expect(other, 10)
	other.Topic = "rt/map"
	h.expect(other, 0)
	other.Subscriber = netip.MustParseAddr("2001:db8::7")
	h.expect(other, -1)
	if hz, nth := h.polls.Limits(other, poll.Rule{}); hz != 2.5 || nth != 3 {
		t.Errorf("limits of %g Hz and every %d", hz, nth)
	}
	changed := shaper.Params{
		MaxTokens: 20, TokensAdded: 10, TokensLeaked: 1, BytesPerToken: 1024, Period: 10 * time.Millisecond,
		Scheduling: shaper.HighestPriority, Scope: shaper.Shared,
	}
	if got := h.store.Overrides(); !maps.Equal(got, map[string]Override{"telemetry": {shaper.Defaults(), changed}}) {
		t.Errorf("controllers %+v", got)
	}
}

func TestAnUnreadableFileIsKeptAside(t *testing.T) {
	for text, why := range map[string]string{
		"":                                     "damaged",
		`{"shaperd_state":1,"polls":[{"top`:    "damaged",
		`{"polls":[]}`:                         "no version",
		`{"shaperd_state":2,"polls":"packed"}`: "newer shaperd",
		`{"shaperd_state":1,"polls":[{"topic":"rt/camera","mode":"counted"},{}]}`: "no topic",
		`{"shaperd_state":1,"controllers":{"a":{}}}`:                              "max_tokens",
		strings.Repeat(" ", maxFile+1):                                            "is over",
	} {
		h := newHost(t)
		for _, aside := range []string{".state.unread.1", ".state.unread.2"} {
			h.must(os.WriteFile(h.path+stateSuffix, []byte(text), 0o600))
			h.start()
			h.expect(camera, -1)
			if h.expectLog("level=ERROR", why, h.path+aside); h.read(aside) != text {
				t.Errorf("%s differs", aside)
			}
		}
		h.add(1, "")
		h.start()
		h.expect(camera, 1)
	}
}

func TestARebootForgets(t *testing.T) {
	for _, reboot := range []func(*host){func(h *host) { h.boot = "second" }, func(h *host) { h.boot, h.now = "", time.Minute }} {
		h := newHost(t)
		h.start()
		h.add(5, "")
		h.spend(2)
		reboot(h)
		h.start()
		h.expect(camera, -1)
		h.expectLog("reboot")
		h.add(5, "")
		h.start()
		h.expect(camera, 5)
	}
}

func TestAFailedStartChangesNothing(t *testing.T) {
	h := newHost(t)
	h.open(poll.NewTable(nil)).Close()
	h.expectNoFile()
	h.start()
	h.add(5, "")
	h.spend(2)
	h.store.journal.close()
	h.store = nil
	before := h.read(stateSuffix)
	if h.open(poll.NewTable(nil)).Close(); h.read(stateSuffix) != before {
		t.Error("the file was written")
	}
	h.start()
	h.expect(camera, 3)
}

func TestARunningDaemonsStateIsItsOwn(t *testing.T) {
	h := newHost(t)
	h.start()
	h.add(5, "")
	if h.open(poll.NewTable(nil)) != nil {
		t.Error("a second daemon shares it")
	}
	h.expectLog("another shaperd")
	h.must(Forget(h.path))
	h.start()
	h.expect(camera, 5)

	h.store.Close()
	foreign := filepath.Join(filepath.Dir(h.path), "editor.state")
	h.must(os.WriteFile(foreign, []byte("{}"), 0o600))
	if paths := Paths(filepath.Dir(h.path)); len(paths) != 1 || paths[0] != h.path {
		t.Errorf("states %q", paths)
	}
	h.must(Forget(h.path))
	h.expectNoFile()
	h.start()
	h.store.Close()
	h.expectNoFile()
}

func TestAFailedWriteIsLoggedOnceAndTriedAgain(t *testing.T) {
	h := newHost(t)
	h.start()
	obstacle := h.path + stateSuffix + ".new"
	h.must(os.MkdirAll(filepath.Join(obstacle, "full"), 0o700))
	h.add(1, "")
	h.add(1, "")
	if n := strings.Count(h.log.String(), "would not survive"); n != 1 {
		t.Errorf("%d warnings", n)
	}
	h.must(os.RemoveAll(obstacle))
	h.store.Sync()
	h.start()
	h.expect(camera, 2)
}
