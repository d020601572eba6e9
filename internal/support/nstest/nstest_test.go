package nstest

import (
	"net"
	"testing"
)

func TestNamespacesAreSeparate(t *testing.T) {
	if !Enter(t) {
		return
	}
	has := func(name string) bool {
		_, err := net.InterfaceByName(name)
		return err == nil
	}
	peer := NewPeer(t)
	Command(t, "ip link add near type veth peer name far netns "+peer.Path())
	if !has("near") || has("far") {
		t.Error("the test's namespace should hold only the near end")
	}
	peer.Do(func() {
		if has("near") || !has("far") {
			t.Error("the peer should hold only the far end")
		}
	})
}
