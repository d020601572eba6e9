package waiter

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
)

func open(t *testing.T) (w *Waiter, pipe [2]int) {
	t.Helper()
	w, err := New()
	if err == nil {
		err = unix.Pipe(pipe[:])
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := w.Close(); err != nil {
			t.Error(err)
		}
		w.Wake()
		_, _ = unix.Close(pipe[0]), unix.Close(pipe[1])
	})
	return w, pipe
}

func TestALongWaitEndsWhenThereIsCause(t *testing.T) {
	for name, cause := range map[string]func(*Waiter, int){
		"wake":  func(w *Waiter, _ int) { w.Wake() },
		"input": func(_ *Waiter, fd int) { _, _ = unix.Write(fd, one) },
	} {
		for _, after := range []time.Duration{0, 20 * time.Millisecond} {
			w, pipe := open(t)
			if after == 0 {
				cause(w, pipe[1])
			} else {
				time.AfterFunc(after, func() { cause(w, pipe[1]) })
			}
			deadline := packet.Now() + time.Minute
			w.Watch(pipe[0], unix.POLLIN)
			if w.Wait(deadline); packet.Now() >= deadline {
				t.Errorf("%s after %v did not end it", name, after)
			}
		}
	}
}

func TestWaitingSleepsAndAllocatesNothing(t *testing.T) {
	w, pipe := open(t)
	w.Wake()
	for _, span := range []time.Duration{time.Millisecond, 20 * time.Millisecond} {
		waits := 0
		allocs := testing.AllocsPerRun(9, func() {
			for deadline := packet.Now() + span; packet.Now() < deadline; waits++ {
				w.Watch(pipe[0], unix.POLLIN)
				w.Wait(deadline)
			}
		})
		if allocs != 0 || waits > 50 {
			t.Errorf("ten sleeps of %v took %d waits and %v allocations each", span, waits, allocs)
		}
	}
}
