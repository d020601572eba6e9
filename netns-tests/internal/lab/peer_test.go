package lab

import (
	"slices"
	"testing"
	"time"
)

func TestBurstsKeysAndFollowers(t *testing.T) {
	EachStack(t, func(t *testing.T, n *Network, stack Stack) {
		image := Topic{Name: "rt/image", Size: 2000, Hz: 5, Burst: 4, Keys: 3, IdleKeys: 1, Reliable: true, KeepAll: true}
		info := Topic{Name: "rt/info", Size: 100, With: image.Name, Reliable: true, KeepAll: true}
		pub, sub := n.Robot.Publisher(stack, image, info), n.Base.Subscriber(stack, image, info)
		Connect(pub, sub)
		began := Now()
		pub.Write(image, 8)
		images, infos := sub.Expect(image, 8, startTimeout), sub.Expect(info, 8, startTimeout)
		var keys []int
		for i, s := range images {
			keys = append(keys, s.Key)
			if s.Stamp() != infos[i].Stamp() {
				t.Errorf("sample %d has the stamps %v and %v", s.Seq, s.Stamp(), infos[i].Stamp())
			}
		}
		if want := []int{1, 2, 3, 2, 3, 2, 3, 2}; !slices.Equal(keys, want) {
			t.Errorf("keys %v, want %v", keys, want)
		}
		if after := images[4].Stamp() - began; after < 200*time.Millisecond {
			t.Errorf("the second burst began after %v", after)
		}
	})
}

func TestPollingReaderSeesOnlyItsDepth(t *testing.T) {
	EachStack(t, func(t *testing.T, n *Network, stack Stack) {
		written := Topic{Name: "rt/a", Reliable: true, KeepAll: true}
		read := Topic{Name: "rt/a", Reliable: true, TakeHz: 2}
		pub, sub := n.Robot.Publisher(stack, written), n.Base.Subscriber(stack, read)
		Connect(pub, sub)
		pub.Write(written, 50)
		n.Eventually(startTimeout, "the last sample", func() bool {
			return slices.ContainsFunc(sub.Samples(read), func(s Sample) bool { return s.Seq == 50 })
		})
		if got := sub.Samples(read); len(got) == 50 {
			t.Errorf("took %v", got)
		}
	})
}

func TestLifespanEmptiesADurableHistory(t *testing.T) {
	EachStack(t, func(t *testing.T, n *Network, stack Stack) {
		kept := Topic{Name: "rt/kept", Reliable: true, TransientLocal: true}
		brief := Topic{Name: "rt/brief", Reliable: true, TransientLocal: true, Lifespan: 50 * time.Millisecond, With: kept.Name}
		pub := n.Robot.Publisher(stack, kept, brief)
		pub.Write(kept, 1)
		pub.Finish(kept, startTimeout)
		time.Sleep(2 * brief.Lifespan)
		sub := n.Base.Subscriber(stack, kept, brief)
		sub.Expect(kept, 1, startTimeout)
		if got := sub.Settle(brief, 300*time.Millisecond); len(got) > 0 {
			t.Errorf("received %v after its lifespan", got)
		}
	})
}

func TestManualLivelinessIsLostAndRegained(t *testing.T) {
	EachStack(t, func(_ *testing.T, n *Network, stack Stack) {
		topic := Topic{Name: "rt/a", Reliable: true, ManualLiveliness: true, Lease: 300 * time.Millisecond}
		pub, sub := n.Robot.Publisher(stack, topic), n.Base.Subscriber(stack, topic)
		Connect(pub, sub)
		n.Eventually(startTimeout, "the lease to end", func() bool {
			events := sub.Liveliness(topic)
			return len(events.Losses()) > 0 && !events.Alive()
		})
		n.Eventually(startTimeout, "the writer to live again", func() bool {
			if stack == Cyclone {
				pub.Write(topic, 1) // its readers let an assertion renew a lease, but not revive one
			} else {
				pub.Assert(topic)
			}
			return sub.Liveliness(topic).Alive()
		})
	})
}

func TestLeaveFollowsTheLastWrite(t *testing.T) {
	EachStack(t, func(t *testing.T, n *Network, stack Stack) {
		topic := Topic{Name: "rt/a", Hz: 50}
		pub := n.Robot.Publisher(stack, topic)
		pub.Write(topic, 10)
		pub.Leave()
		if code, writes := pub.Wait(startTimeout).Code, pub.Writes(topic); code != 0 || len(writes) != 10 {
			t.Errorf("exit code %d after %d writes", code, len(writes))
		}
	})
}

func TestEachClientCountsItsOwnAnswers(t *testing.T) {
	EachStack(t, func(t *testing.T, n *Network, stack Stack) {
		service := NewService("plan", 100, 2000)
		server := n.Robot.Server(stack, service)
		local, remote := n.Robot.Client(stack, service, 50), n.Base.Client(stack, service, 50)
		ConnectService(server, local, remote)
		local.Call(5)
		remote.Call(3)
		remote.Await(service.Reply, 8, startTimeout)
		if a, b := local.AwaitAnswers(5, startTimeout), remote.Answers(); !a.Are(1, 5) || !b.Are(1, 3) {
			t.Errorf("answers %v and %v, want 1-5 and 1-3", a, b)
		}
	})
}
