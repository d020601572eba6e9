package shaper

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestTimersAgreeWithALinearSearch(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var ts timers
	all := make([]timer, 100)
	dues := map[*timer]time.Duration{}
	for i := range all {
		all[i].init(nil)
	}
	for step := range 20_000 {
		switch tm := &all[r.IntN(len(all))]; r.IntN(12) {
		case 0:
			ts.stop(tm)
			delete(dues, tm)
		case 1:
			if e := ts.first(); e != nil {
				ts.stop(e.owner)
				delete(dues, e.owner)
			}
		default:
			dues[tm] = time.Duration(step + r.IntN(50))
			ts.set(tm, dues[tm], dues[tm]+time.Duration(r.IntN(20)))
		}
		due, alarm := Never, Never
		for tm, at := range dues {
			due, alarm = min(due, at), min(alarm, tm.alarm)
		}
		first := Never
		if e := ts.first(); e != nil {
			first = dues[e.owner]
		}
		if first != due || ts.nextAlarm() != alarm {
			t.Fatalf("step %d: first due at %v and alarm at %v, want %v and %v", step, first, ts.nextAlarm(), due, alarm)
		}
	}
}
