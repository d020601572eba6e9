package follow

import (
	"time"

	"github.com/shaperd/shaperd/internal/control/status"
)

const (
	// depth is how much sending time the kernel is given to hold. It must
	// outlast the wait for a timer, or the link runs dry.
	depth = 4 * time.Millisecond
	// A window is filled again when a quarter of it is left, which saves wake-ups,
	// but at a half for waryFor after that has proved too late.
	waryFor = 250 * time.Millisecond
	// The bounds of a window, in bytes on the wire.
	leastWindow = 3000
	mostWindow  = 4 << 20
	// measureOver is the time with a backlog that makes one measure of the rate.
	measureOver = 40 * time.Millisecond
	// stuckAfter is how long a backlog stands still before it is put down to
	// a station that does not answer; mostStuck bounds what is written off.
	stuckAfter = 30 * time.Millisecond
	mostStuck  = 512 << 10
)

// A window bounds the bytes in this host's queues to a few milliseconds of the
// rate at which they drain.
type window struct {
	limit int
	extra int           // allowed beyond the limit
	held  int           // the backlog at the last look
	added int           // sent since
	seen  time.Duration // the time of that look
	stuck int           // the part of the backlog that is not counted
	moved time.Duration // when the backlog last fell

	// drained and busy add up the time in which there was a backlog.
	drained  int
	busy     time.Duration
	rate     float64       // bytes a second
	measured float64       // the last rate that was timed, and not guessed
	full     time.Duration // when room was last refused
	dry      time.Duration // when the link last ran dry during a wait
	ticked   time.Duration
}

func newWindow() window { return window{limit: 4 * leastWindow, full: -time.Hour, dry: -time.Hour} }

func (w *window) sent(bytes int) { w.added += bytes }

// room is Link.Room. Only a shared link writes off a backlog that stands still.
func (w *window) room(now time.Duration, backlog func() int, shared bool) (int, time.Duration) {
	w.ticked = now
	if free := w.limit + w.extra - (w.held - w.stuck) - w.added; free > (w.limit+w.extra)/2 {
		return free, now
	}
	if now == w.seen && w.held > w.stuck {
		w.held, w.added = w.held+w.added, 0 // none of it has drained in no time
	} else {
		w.look(now, backlog())
	}
	if shared && now-w.moved > max(stuckAfter, 2*w.timeFor(leastWindow)) && w.held <= mostStuck {
		w.stuck, w.moved = w.held, now
	}
	queued := w.held - w.stuck - w.extra
	if free := w.limit - queued; free >= w.limit/4 {
		return free, now
	}
	w.full = now
	reserve := w.limit / 4
	if now-w.dry < waryFor {
		reserve = w.limit / 2
	}
	wait := max(w.timeFor(queued-reserve), (now-w.moved)/4)
	return 0, now + min(max(wait, depth/4), 2*depth)
}

// look takes in a reading of the backlog.
func (w *window) look(now time.Duration, held int) {
	offered, elapsed := w.held+w.added-w.stuck, now-w.seen
	drained := w.held + w.added - held
	if held < w.held || w.added > 0 && drained > w.added/2 || held <= w.stuck {
		w.moved = now
	}
	waited, refused := w.held > w.stuck, w.full == w.seen
	if held < w.stuck {
		w.stuck, w.drained, w.busy, waited = 0, 0, 0, false // the driver gave up on it
	}
	w.held, w.added, w.seen = held, 0, now

	switch {
	case held == w.stuck:
		// The link ran dry, so it is at least this fast.
		proven := float64(offered) * float64(depth) / float64(max(elapsed, 1))
		w.limit = max(w.limit, int(min(proven, float64(w.limit+offered/2), mostWindow)))
		if refused && elapsed < 4*depth {
			w.rate = max(w.rate, 2*float64(offered)/max(elapsed, depth/4).Seconds()) // the wait was too long
			w.dry = now
		}
	case waited && elapsed < 4*depth:
		w.drained += drained
		w.busy += elapsed
		if w.busy >= measureOver && (w.drained >= leastWindow || w.busy >= 25*measureOver) {
			w.rate = float64(max(w.drained, 0)) / w.busy.Seconds()
			w.measured = w.rate
			w.limit = min(max(int(w.rate*depth.Seconds()), leastWindow), mostWindow)
			w.drained, w.busy = 0, 0
		}
	}
}

// timeFor returns how long bytes take to drain, or 0 if that is not known.
func (w *window) timeFor(bytes int) time.Duration {
	if w.rate == 0 {
		return 0
	}
	return time.Duration(float64(bytes) / w.rate * float64(time.Second))
}

// status describes the window, if it has lately held data back.
func (w *window) status() (status.Rate, bool) {
	return status.Rate{
		BitsPerSecond: 8 * w.measured,
		Source:        sourceBackpressure,
		DelaySeconds:  w.timeFor(w.held - w.stuck).Seconds(),
	}, w.measured > 0 && w.ticked-w.full < time.Second
}
