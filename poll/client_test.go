package poll_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/shaperd/shaperd/poll"
)

// The client's dealings with a real server are tested with the server.

func TestSupportWhereThereIsNoShaperd(t *testing.T) {
	stranger := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprint(w, `{"publishers": 1}`)
	}))
	defer stranger.Close()
	gone := httptest.NewServer(nil)
	gone.Close()
	for name, c := range map[string]*poll.Client{
		"another server": poll.NewRemote(stranger.Listener.Addr().String()),
		"a closed port":  poll.NewRemote(gone.Listener.Addr().String()),
		"no socket":      poll.NewLocal(filepath.Join(t.TempDir(), "control.sock")),
	} {
		if _, err := c.Support(t.Context(), "/a"); !errors.Is(err, poll.ErrNoShaperd) || errors.Is(err, poll.ErrUnknownTopic) {
			t.Errorf("%s: got %v", name, err)
		}
		c.Close()
	}
}

func TestMistakesAreNotAbsence(t *testing.T) {
	if _, err := poll.NewRemote("127.0.0.1").Support(t.Context(), "/a"); errors.Is(err, poll.ErrNoShaperd) || !strings.Contains(fmt.Sprint(err), "HOST:PORT") {
		t.Errorf("with no port: %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := poll.NewLocal(filepath.Join(t.TempDir(), "control.sock")).Support(ctx, "/a"); errors.Is(err, poll.ErrNoShaperd) || !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
}

func ExampleNewRemote() {
	ctx, robot := context.Background(), poll.NewRemote("robot:7399")
	defer robot.Close()
	if _, err := robot.StartFiltered(ctx, "/camera/image"); errors.Is(err, poll.ErrNoShaperd) {
		log.Print("the robot does not filter, so every image will come")
		return
	}
	// Subscribe as usual. Then, for each image that is wanted:
	if _, err := robot.Add(ctx, "/camera/image", 1); err != nil {
		log.Print(err)
	}
}

func ExampleClient_WaitActive() {
	local := poll.NewLocal("/run/shaperd/control.sock")
	defer local.Close()
	for active := 0; ; {
		var err error
		if active, err = local.WaitActive(context.Background(), "/camera/image", active); err != nil {
			log.Print(err)
			return
		}
		log.Println("worth encoding images:", active > 0)
	}
}
