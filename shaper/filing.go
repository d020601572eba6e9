package shaper

// A ready flow stands in up to three queues: its account's while it needs a
// token, its group's while it contends for the link, and its lane's while it may
// join another flow's packet. These methods keep the three in step.

// enqueue counts the flow, if it is ready, and files it.
func (f *Flow) enqueue() {
	if !f.ready {
		return
	}
	if a := f.account; a != nil {
		a.ready++
		a.bucket.ready++
	}
	f.file()
}

// unqueue undoes enqueue.
func (f *Flow) unqueue() {
	if !f.ready {
		return
	}
	f.withdraw()
	if a := f.account; a != nil {
		a.ready--
		a.bucket.ready--
		a.waiting.remove(&f.inAccount)
		a.refresh()
		if a.bucket.front == f {
			a.bucket.front = nil
		}
	}
}

// file brings a ready flow's places up to date.
func (f *Flow) file() {
	if f.account != nil {
		f.account.file(f)
	} else {
		f.contend()
	}
}

// contend takes a flow that needs no token to the link.
func (f *Flow) contend() {
	f.group.enter(f)
	if f.lane != nil && !f.inLane.queued() {
		f.lane.put(f, place{priorityRank(f.opts.Priority), f.dest.s.nextTurn()})
	}
}

func (f *Flow) withdraw() {
	f.group.leave(f)
	f.lane.remove(f)
}

func (f *Flow) catchUp() {
	if f.account != nil {
		f.account.bucket.catchUp()
	}
}

func (f *Flow) refreshBucket() {
	if f.account != nil {
		f.account.bucket.refresh()
	}
}
