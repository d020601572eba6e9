package logging

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestJournalLines(t *testing.T) {
	var out strings.Builder
	log := slog.New(newHandler(&out, slog.LevelInfo, true))
	log.Debug("hidden")
	log.Info("plain")
	log.With("link", "eth0").WithGroup("writer").Warn("late\n<0>forged", "topic", "/a\x1b[2J\n\u202e")
	log.Error("failed", "level", 3)
	want := `<6>plain
<4>late\n<0>forged link=eth0 writer.topic="/a\x1b[2J\n\u202e"
<3>failed level=3
`
	if out.String() != want {
		t.Errorf("got\n%swant\n%s", &out, want)
	}
}

func TestLongLineIsCut(t *testing.T) {
	var out strings.Builder
	slog.New(newHandler(&out, slog.LevelInfo, true)).Info("new", "topic", strings.Repeat("カ", 60000))
	if out.Len() > maxLine+10 || !strings.HasSuffix(out.String(), "カ...\n") {
		t.Errorf("line of %d bytes ends in %q", out.Len(), out.String()[out.Len()-10:])
	}
}

func TestTimestampsUnlessJournal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "log")
		f, err := os.Create(path)
		if err != nil {
			t.Fatal(err)
		}
		defer f.Close()
		info, err := f.Stat()
		if err != nil {
			t.Fatal(err)
		}
		st := info.Sys().(*syscall.Stat_t)
		t.Setenv("JOURNAL_STREAM", fmt.Sprintf("%d:%d", st.Dev, st.Ino))
		New(f, slog.LevelInfo).Info("ours")
		t.Setenv("JOURNAL_STREAM", "1:1")
		New(f, slog.LevelInfo).Info("inherited")

		want := "<6>ours\n" + time.Now().Format(time.DateTime) + ".000 INFO  inherited\n"
		if got, _ := os.ReadFile(path); string(got) != want {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}

func TestFloodIsBoundedAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := slog.New(newHandler(&out, slog.LevelInfo, true))
		for range 1000 {
			log.Warn("noisy")
		}
		log.Info("rare")
		time.Sleep(messageEvery)
		log.Warn("noisy")
		want := strings.Repeat("<4>noisy\n", messageBurst) + "<6>rare\n<4>noisy suppressed=980\n"
		if out.String() != want {
			t.Errorf("got\n%s", &out)
		}
	})
}

func TestDistinctMessagesAreBoundedToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		h := newHandler(&out, slog.LevelInfo, true)
		for i := range 10000 {
			slog.New(h).Warn(fmt.Sprint("writer ", i))
		}
		if lines := strings.Count(out.String(), "\n"); lines != totalBurst || len(h.limiter.messages) > maxMessages {
			t.Errorf("%d lines, %d messages remembered", lines, len(h.limiter.messages))
		}
	})
}
