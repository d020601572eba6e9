package uplink

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/ports/packet"
	"github.com/shaperd/shaperd/internal/ports/uplink/detour"
)

// The mirred hook's filters divert for as long as they are there, so it fails open
// by a second process. This keeper sleeps while the lease lasts. When that runs out,
// or the daemon dies, it reads the daemon's sockets and passes everything on, as
// the guard allows. Once the daemon is dead and there is nothing to guard, it
// removes the hook and ends.
//
// It is this binary again, in a session of its own and under another name, so that
// what is aimed at the daemon, its process group or its name misses it.
const keeperName = "shp-keeper"

// restartTime is left for a successor to take the hook over before it is removed.
const restartTime = 2 * time.Second

// Any program that can open a port can so be its keeper, tests included.
func init() {
	if len(os.Args) == 3 && os.Args[0] == keeperName {
		if err := keep(os.Args[1], os.Args[2]); err != nil {
			os.Exit(1)
		}
		os.Exit(0)
	}
}

// A keeper is the daemon's hold on that process.
type keeper struct {
	uplink  string
	token   string // the alias of the outbound pair while it is this keeper's
	passage *detour.Passage
	log     *slog.Logger
	quit    chan bool // takes whether the process is to stay; nil before start
	done    chan struct{}
}

func newKeeper(uplink string, passage *detour.Passage, log *slog.Logger) *keeper {
	return &keeper{uplink: uplink, token: "shaperd " + rand.Text(), passage: passage, log: log, done: make(chan struct{})}
}

func (k *keeper) claim(nl *netlink.Handle, out *detour.Pair) error {
	return nl.LinkSetAlias(out.Far, k.token)
}

// dismissOthers ends the keeper of an earlier daemon, whose socket reports that
// its device went down before it yields another packet.
func (k *keeper) dismissOthers(nl *netlink.Handle, out *detour.Pair) error {
	out.Far.Attrs().Flags &^= net.FlagUp
	return errors.Join(k.claim(nl, out), nl.LinkSetDown(out.Far))
}

// start starts the process, unless it has done so, and again whenever it ends.
func (k *keeper) start() error {
	if k.quit != nil {
		return nil
	}
	p, err := k.spawn()
	if err != nil {
		return err
	}
	k.quit = make(chan bool)
	go k.supervise(p)
	return nil
}

type keeperProcess struct {
	*os.Process
	line  *os.File // its other end tells the process that the daemon has gone
	ended chan struct{}
}

func (k *keeper) spawn() (*keeperProcess, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("start the keeper: %w", err)
	}
	line, theirs := os.NewFile(uintptr(ends[0]), "line"), os.NewFile(uintptr(ends[1]), "line")
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{keeperName, k.uplink, k.token}, Env: []string{"GOMAXPROCS=1"}, Dir: "/",
		ExtraFiles:  []*os.File{theirs, k.passage.Table.File, k.passage.Out.File, k.passage.In.File},
		SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	err = cmd.Start()
	if _ = theirs.Close(); err != nil {
		return nil, errors.Join(fmt.Errorf("start the keeper: %w", err), line.Close())
	}
	if _, err := line.Read(make([]byte, 1)); err != nil {
		return nil, errors.Join(fmt.Errorf("the keeper did not start: %w", cmp.Or(cmd.Wait(), err)), line.Close())
	}
	p := &keeperProcess{cmd.Process, line, make(chan struct{})}
	go func() {
		_ = cmd.Wait()
		close(p.ended)
	}()
	return p, nil
}

func (k *keeper) supervise(p *keeperProcess) {
	defer close(k.done)
	for {
		select {
		case stay := <-k.quit:
			if !stay {
				_ = p.Kill()
				<-p.ended
			}
			_ = p.line.Close()
			return
		case <-p.ended:
		}
		_ = p.line.Close()
		k.log.Warn("the keeper has ended; starting another", "interface", k.uplink)
		var err error
		for p, err = k.spawn(); err != nil; p, err = k.spawn() {
			k.log.Error("traffic would stop if the daemon did", "interface", k.uplink, "error", err)
			select {
			case <-k.quit:
				return
			case <-time.After(retryTime):
			}
		}
	}
}

func (k *keeper) stop(stay bool) {
	if k.quit != nil {
		k.quit <- stay
		<-k.done
	}
}

// keep is the keeper's process.
func keep(uplink, token string) error {
	const line, table, out, in = 3, 4, 5, 6
	signal.Ignore(unix.SIGHUP, unix.SIGINT, unix.SIGTERM, unix.SIGPIPE)
	_ = os.WriteFile("/proc/self/comm", []byte(keeperName), 0)
	nl, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	shared, err := detour.MapTable(os.NewFile(table, "table"))
	if err != nil {
		return err
	}
	passage, err := detour.NewPassage(shared, detour.NewTap(os.NewFile(out, "tap")), detour.NewTap(os.NewFile(in, "tap")))
	if err != nil {
		return err
	}
	_, _ = unix.Write(line, []byte{0})

	fds := []unix.PollFd{{Fd: line, Events: unix.POLLIN}, {Fd: out, Events: unix.POLLIN}, {Fd: in, Events: unix.POLLIN}}
	for gated := true; fds[0].Revents == 0; {
		if left := shared.Lease() - packet.Now(); left > 0 {
			gated = true
			_, _ = unix.Poll(fds[:1], int(left.Milliseconds())+1)
			continue
		}
		if gated {
			passage.Out.Unfilter()
		}
		gated = false
		passage.PassUnlessLeased()
		_, _ = unix.Poll(fds, int(packet.RenewEvery.Milliseconds()))
	}

	passage.Out.Unfilter()
	for next := packet.Now() + restartTime; ; {
		if passage.Pass(); passage.Out.Down || packet.Now() >= next {
			if retire(nl, uplink, token, passage) {
				return nil
			}
			next = packet.Now() + retryTime
		}
		_, _ = unix.Poll(fds[1:], int(retryTime.Milliseconds()))
	}
}

// retire reports whether the keeper of a dead daemon is done, having removed the
// hook unless that is somebody else's by now.
func retire(nl *netlink.Handle, uplink, token string, passage *detour.Passage) bool {
	near, _ := pairNames(uplink, false)
	pair, err := detour.FindPair(nl, near)
	if pair != nil && pair.Far.Attrs().Alias != token {
		return true
	}
	index := int(passage.Table.Uplink.Load())
	_, gone := nl.LinkByIndex(index)
	if err != nil || pair != nil && !passage.Out.Down && gone == nil && !passage.Table.Empty() {
		return false
	}
	lock, err := openDevice(nl, uplink)
	if err != nil {
		return pair == nil // whoever holds the lock has removed it
	}
	defer lock.close()
	if now, _ := detour.FindPair(nl, near); now != nil && now.Far.Attrs().Alias != token {
		return true
	}
	// Only our own kind: a BPF hook's guard may have taken their place.
	if c, err := readClsact(nl, index); err == nil && c.detour.Filters > 0 {
		_ = c.remove(false)
	}
	for more := true; more; {
		more = passage.Pass()
	}
	_ = removePairs(nl, uplink)
	return true
}
