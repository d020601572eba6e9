package shaper

import "time"

// A timer has two times: when its event is due, and the latest moment at which
// the caller should look. The gap lets one wake-up serve many packets.
type timer struct {
	due, alarm entry[timer]
	fire       func()
}

func (t *timer) init(fire func()) { t.due.owner, t.alarm.owner, t.fire = t, t, fire }

type timers struct{ due, alarms queue[timer] }

func (ts *timers) set(t *timer, due, alarm time.Duration) {
	if due == Never {
		ts.stop(t)
		return
	}
	ts.due.put(&t.due, place{rank: int64(due)})
	ts.alarms.put(&t.alarm, place{rank: int64(alarm)})
}

func (ts *timers) stop(t *timer) {
	ts.due.remove(&t.due)
	ts.alarms.remove(&t.alarm)
}

// run fires the timers that are due.
func (ts *timers) run(now time.Duration) {
	for e := ts.due.first(); e != nil && e.rank <= int64(now); e = ts.due.first() {
		ts.stop(e.owner)
		e.owner.fire()
	}
}

func (ts *timers) nextAlarm() time.Duration {
	if e := ts.alarms.first(); e != nil {
		return time.Duration(e.rank)
	}
	return Never
}
