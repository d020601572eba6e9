package uplink

import (
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const foreignSize = 777

// addForeignFilter drops packets of more than foreignSize bytes, and ends the
// chain of filters for the rest.
func (r *rig) addForeignFilter(side uint32, priority, protocol uint16) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, License: "MIT", Instructions: asm.Instructions{
		asm.LoadMem(asm.R1, asm.R1, 0, asm.Word), // skb->len
		asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_OK)),
		asm.JLE.Imm(asm.R1, foreignSize, "exit"),
		asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_SHOT)),
		asm.Return().WithSymbol("exit"),
	}})
	r.must(err)
	defer program.Close()
	link, err := netlink.LinkByName("up0")
	r.must(err)
	r.must(netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: link.Attrs().Index, Parent: side, Handle: 1, Priority: priority, Protocol: protocol},
		Fd:          program.FD(), Name: "foreign", DirectAction: true,
	}))
}

func (r *rig) expectForeignIngress() {
	r.Helper()
	r.send(r.base, robot4, data(writer.Entity, 1, foreignSize))
	r.send(r.base, robot4, pattern(10))
	r.expect(r.robot, pattern(10))
}

func TestOthersFiltersKeepWorking(t *testing.T) {
	onBPFHooks(t, func(r *rig) {
		r.run("tc qdisc add dev up0 clsact", "tc qdisc add dev up0 root tbf rate 1gbit burst 100000 limit 100000",
			"tc filter add dev up0 ingress prio 1 protocol arp u32 match u32 0 0 flowid 1:1")
		r.addForeignFilter(egress, 1, unix.ETH_P_ALL)
		r.addForeignFilter(ingress, 5, unix.ETH_P_IP)
		before := r.host()

		r.must(r.open().Ledger().Record(recut))
		r.expectWorking()
		r.expectForeignIngress()
		r.send(r.robot, base4, pattern(foreignSize))
		r.send(r.robot, base4, data(writer.Entity, 1, foreignSize))
		r.forward(r.frames(1))
		r.expect(r.base, nil)

		r.must(r.port.Close(false))
		r.expectHost(before)
	})
}

func TestQdiscStaysIfOthersUseIt(t *testing.T) {
	inRig(t, func(r *rig) {
		r.open()
		r.addForeignFilter(ingress, 5, unix.ETH_P_IP)
		r.must(r.port.Close(false))
		r.expectForeignIngress()
		if host := r.host(); strings.Contains(host, namePrefix) {
			r.Errorf("filters are left:\n%s", host)
		}
	})
}

func TestEmptyQdiscOfOthersStays(t *testing.T) {
	onEachKind(t, func(r *rig) {
		r.run("tc qdisc add dev up0 clsact")
		before := r.host()
		r.must(r.open().Close(false))
		r.expectHost(before)
	})
}

func TestIngressQdisc(t *testing.T) {
	inRig(t, func(r *rig) {
		if !kernelAtLeast(6, 6) {
			r.Skip("only tcx works beside an ingress qdisc")
		}
		r.run("tc qdisc add dev up0 ingress")
		r.addForeignFilter(ingress, 10, unix.ETH_P_ALL)
		before := r.host()
		r.must(r.open().Ledger().Record(recut))
		r.expectWorking()
		r.expectForeignIngress()
		r.port.Release()
		r.expectGuarded()
		r.must(r.port.Close(false))
		r.expectHost(before)
	})
}
