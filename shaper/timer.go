package shaper

import "time"

// A timer has two times: when its event is due, and the latest moment at which
// the caller should look. The gap lets one wake-up serve many packets.
type timer struct {
	due   entry[timer]
	alarm time.Duration
	fire  func()
}

func (t *timer) init(fire func()) { t.due.owner, t.fire = t, fire }

type timers struct{ queue[timer] }

func (ts *timers) set(t *timer, due, alarm time.Duration) {
	if due == Never {
		ts.stop(t)
		return
	}
	t.alarm = alarm
	ts.put(&t.due, place{rank: int64(due)})
}

func (ts *timers) stop(t *timer) { ts.remove(&t.due) }

// run fires the timers that are due.
func (ts *timers) run(now time.Duration) {
	for e := ts.first(); e != nil && e.rank <= int64(now); e = ts.first() {
		ts.remove(e)
		e.owner.fire()
	}
}

// nextAlarm returns the earliest alarm. It visits little more than the timers that will fire then.
func (ts *timers) nextAlarm() time.Duration {
	alarm := Never
	for e := ts.head; e != nil && e.rank < int64(alarm); e = e.next {
		alarm = min(alarm, e.owner.alarm)
	}
	return ts.heapAlarm(1, alarm)
}

func (ts *timers) heapAlarm(i int, alarm time.Duration) time.Duration {
	if i > len(ts.heap) || ts.heap[i-1].rank >= int64(alarm) {
		return alarm
	}
	alarm = min(alarm, ts.heap[i-1].owner.alarm)
	return ts.heapAlarm(2*i+1, ts.heapAlarm(2*i, alarm))
}
