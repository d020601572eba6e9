package inspect

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/shaperd/shaperd/fragment"
	"github.com/shaperd/shaperd/rtps"
)

// The recordings are of the test peers at 5% loss: 8 reliable images of 9000
// bytes, in messages of up to 4200, and 30 best-effort scans.
var recordings = []string{"testdata/cyclone.pcap.gz", "testdata/fastdds.pcap.gz"}

func publicCaptures(t *testing.T, pattern string) []string {
	t.Helper()
	dir := os.Getenv("SHAPERD_CAPTURES")
	if dir == "" {
		t.Skip("set SHAPERD_CAPTURES to a folder of RTPS captures")
	}
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	if err != nil || len(paths) == 0 {
		t.Fatalf("no %s in %s: %v", pattern, dir, err)
	}
	return paths
}

func load(t *testing.T, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestRecordingsOfBothStacks(t *testing.T) {
	for _, path := range recordings {
		r := read(t, load(t, path))
		if len(r.Topics) != 2 {
			t.Fatalf("%s:\n%v", path, r)
		}
		image, scan := r.Topics[0], r.Topics[1]
		if image.Name != "/camera/image" || !image.Reliable || image.Samples != 8 || image.MaxSampleBytes != 9004 || image.Readers != 1 ||
			image.FragmentedDatagrams == 0 || image.Retransmissions == 0 || image.Nacks == 0 {
			t.Errorf("%s: %+v", path, image)
		}
		if scan.Name != "/scan" || scan.Reliable || scan.Samples != 30 || scan.Hz < 19 || scan.Hz > 21 || scan.Retransmissions != 0 {
			t.Errorf("%s: %+v", path, scan)
		}
	}
}

// A tally is what inspect and tshark must agree on.
type tally struct {
	Packets, Datagrams uint64
	DataDatagrams      map[string]uint64 // for each topic that is announced
}

func tsharkTally(t *testing.T, path string) tally {
	t.Helper()
	if _, err := exec.LookPath("tshark"); err != nil && os.Getenv("CI") != "true" {
		t.Skip("tshark is not installed")
	}
	out, err := exec.CommandContext(t.Context(), "tshark", "-n", "-2", "-r", path, "-o", "udp.try_heuristic_first:TRUE", "-T", "fields",
		"-e", "frame.protocols", "-e", "rtps.sm.id", "-e", "rtps.sm.wrEntityId.entityKind", "-e", "rtps.param.topicName").Output()
	if err != nil {
		t.Fatal(err)
	}
	sum := tally{DataDatagrams: map[string]uint64{}}
	for line := range strings.Lines(string(out)) {
		sum.Packets++
		fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		if !strings.Contains(fields[0], ":rtps") || strings.Contains(fields[0], "icmp") {
			continue
		}
		sum.Datagrams++
		kinds := strings.FieldsFunc(fields[2], isComma)
		withData := map[string]bool{}
		// Each submessage with a writer has one kind of entity, and one topic if that is a user's.
		topics := strings.FieldsFunc(fields[3], isComma)
		for _, topic := range topics {
			sum.DataDatagrams[topic] += 0
		}
		for _, id := range strings.FieldsFunc(fields[1], isComma) {
			if !slices.Contains([]string{"0x06", "0x07", "0x08", "0x12", "0x13", "0x15", "0x16"}, id) {
				continue
			}
			if user := !strings.HasPrefix(kinds[0], "0xc"); user && (id == "0x15" || id == "0x16") && len(topics) > 0 {
				withData[topics[0]] = true
			}
			if kinds = kinds[1:]; len(topics) > 1 {
				topics = topics[1:]
			}
		}
		for topic := range withData {
			sum.DataDatagrams[topic]++
		}
	}
	return sum
}

func isComma(c rune) bool { return c == ',' }

func expectAgreement(t *testing.T, paths []string) {
	t.Helper()
	for _, path := range paths {
		r := read(t, load(t, path))
		got := tally{r.Packets, r.RTPS.Datagrams, map[string]uint64{}}
		for _, topic := range r.Topics {
			if topic.DDSName != "" {
				got.DataDatagrams[topic.DDSName] = topic.Datagrams
			}
		}
		if diff := cmp.Diff(tsharkTally(t, path), got); diff != "" {
			t.Errorf("%s (-tshark +inspect):\n%s", path, diff)
		}
		t.Logf("%s: %+v", filepath.Base(path), got)
	}
}

func TestAgreesWithTsharkOnBothStacks(t *testing.T) { expectAgreement(t, recordings) }

func TestAgreesWithTsharkOnPublicCaptures(t *testing.T) {
	expectAgreement(t, publicCaptures(t, "*.pcap*"))
}

func udpPayloads(t *testing.T, path string) (payloads [][]byte) {
	t.Helper()
	f, err := openFile(bytes.NewReader(load(t, path)))
	assembler := fragment.NewReassembler(maxIPReassemblies)
	for err == nil {
		var r record
		if r, err = f.next(); err == nil {
			ip, _, _ := unwrap(&r)
			if d, complete, _ := assembler.Add(0, ip); complete {
				payloads = append(payloads, bytes.Clone(d.Payload))
			}
		}
	}
	if !errors.Is(err, io.EOF) || len(payloads) == 0 {
		t.Fatalf("%s: %d datagrams, then %v", path, len(payloads), err)
	}
	return payloads
}

// parseFully parses each submessage by its kind, and discovery's samples too.
func parseFully(m rtps.Message) (err error) {
	for s, ok := m.Next(); ok && err == nil; s, ok = m.Next() {
		switch s.Kind {
		case rtps.KindAckNack:
			_, err = rtps.ParseAckNack(s)
		case rtps.KindNackFrag:
			_, err = rtps.ParseNackFrag(s)
		case rtps.KindHeartbeat:
			_, err = rtps.ParseHeartbeat(s)
		case rtps.KindHeartbeatFrag:
			_, err = rtps.ParseHeartbeatFrag(s)
		case rtps.KindGap:
			_, err = rtps.ParseGap(s)
		case rtps.KindData, rtps.KindDataFrag:
			var d rtps.Data
			if d, err = rtps.ParseData(s); err == nil && d.FragmentSize == 0 {
				err = parseAnnouncement(&d)
			}
		}
	}
	return err
}

func parseAnnouncement(d *rtps.Data) (err error) {
	switch _, withdrawn := d.Withdrawn(); {
	case withdrawn:
	case d.Writer == rtps.ParticipantsWriter:
		_, err = rtps.ParseParticipant(d.Payload)
	case d.Writer == rtps.PublicationsWriter || d.Writer == rtps.SubscriptionsWriter:
		_, err = rtps.ParseEndpoint(d.Writer, d.Payload)
	}
	return err
}

func expectParsed(t *testing.T, path string, payloads [][]byte) {
	t.Helper()
	opaque := 0
	for i, payload := range payloads {
		m, err := rtps.Parse(payload)
		if errors.Is(err, rtps.ErrNotRTPS) || err == nil && m.Opaque() {
			opaque++
		} else if err = errors.Join(err, parseFully(m)); err != nil {
			t.Errorf("%s, datagram %d: %v", path, i, err)
		}
	}
	if opaque == len(payloads) {
		t.Errorf("%s: nothing parses", path)
	}
	t.Logf("%s: %d datagrams, %d opaque", filepath.Base(path), len(payloads), opaque)
}

func TestEveryRecordedDatagramParses(t *testing.T) {
	for _, path := range recordings {
		expectParsed(t, path, udpPayloads(t, path))
	}
}

func TestEveryPublicDatagramParsesOrIsOpaque(t *testing.T) {
	for _, path := range publicCaptures(t, "*.pcap*") {
		expectParsed(t, path, udpPayloads(t, path))
	}
	for _, path := range publicCaptures(t, "*.bin") {
		expectParsed(t, path, [][]byte{load(t, path)})
	}
}
