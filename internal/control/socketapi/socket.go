package socketapi

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// DefaultSocket is where the daemon listens unless it is told otherwise.
const DefaultSocket = "/run/shaperd/control.sock"

// A socket is bound under its name and this suffix until it is published. The
// staged name also keeps out a second daemon that starts meanwhile.
const stagedSuffix = "~"

const maxPath = len(unix.RawSockaddrUnix{}.Path) - 1 - len(stagedSuffix)

// A Socket is the daemon's end of the control socket. Its methods, other than
// those of Listener, must not be called concurrently.
type Socket struct {
	listener net.Listener
	path     string      // where clients look
	current  string      // where it is now
	file     fs.FileInfo // tells our file from a successor's
	madeDir  bool
}

// Reserve does all that can fail in making a socket at path, but leaves path
// itself absent until Publish. It clears what a dead daemon left there.
func Reserve(path string) (*Socket, error) {
	if err := checkPath(path); err != nil {
		return nil, err
	}
	s := &Socket{path: path, current: path + stagedSuffix}
	err := s.reserve()
	if err == nil {
		return s, nil
	}
	s.Close()
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EROFS) {
		return nil, fmt.Errorf("no permission to create the control socket %s: run as root, or for relays alone choose another place with --socket", path)
	}
	return nil, fmt.Errorf("control socket: %w", err)
}

func checkPath(path string) error {
	switch {
	case path == "":
		return errors.New("the control socket's path is empty")
	case path[0] == '@':
		return fmt.Errorf("control socket %s would be abstract, and so open to all users: give --socket a file's path", path)
	case len(path) > maxPath:
		return fmt.Errorf("the control socket's path has %d bytes, and at most %d fit: give --socket a shorter one", len(path), maxPath)
	}
	return nil
}

func (s *Socket) reserve() (err error) {
	dir := filepath.Dir(s.path)
	_, err = os.Stat(dir)
	s.madeDir = errors.Is(err, fs.ErrNotExist)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	if s.madeDir { // the umask must not shut the group out
		if err := os.Chmod(dir, 0o755); err != nil {
			return err
		}
	}
	if err := removeStale(s.current); err != nil {
		return err
	}
	// Linux gives the new file the mode of the unbound socket, so it is never
	// open to others, whatever the umask.
	private := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		var chmod error
		err := c.Control(func(fd uintptr) { chmod = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmod)
	}}
	if s.listener, err = private.Listen(context.Background(), "unix", s.current); err != nil {
		return err
	}
	s.listener.(*net.UnixListener).SetUnlinkOnClose(false)
	if s.file, err = os.Lstat(s.current); err != nil {
		return err
	}
	return removeStale(s.path)
}

// removeStale removes a socket that nobody listens on, and nothing else.
func removeStale(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket: remove it, or choose another --socket", path)
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	switch {
	case err == nil:
		conn.Close()
	case errors.Is(err, unix.ECONNREFUSED):
		return os.Remove(path)
	case !errors.Is(err, unix.EAGAIN): // a frozen daemon's backlog is full
		return err
	}
	return fmt.Errorf("shaperd is already running on %s: stop it first, or choose another --socket", path)
}

// SetGroup opens the socket to one group, given by name or number. The empty
// name is the daemon's own group.
func (s *Socket) SetGroup(name string) error {
	gid, err := groupID(name)
	if err == nil {
		err = os.Lchown(s.current, -1, gid)
	}
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("control.group: the daemon's user must be a member of %q (SupplementaryGroups= in a systemd unit)", name)
	} else if err != nil {
		return fmt.Errorf("control.group: %w", err)
	}
	return os.Chmod(s.current, 0o660)
}

func groupID(name string) (int, error) {
	if name == "" {
		return os.Getegid(), nil
	}
	if id, err := strconv.ParseUint(name, 10, 31); err == nil {
		return int(id), nil
	}
	group, err := user.LookupGroup(name)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(group.Gid)
}

// Publish makes the socket appear, already listening and with its final mode.
func (s *Socket) Publish() error {
	if err := os.Rename(s.current, s.path); err != nil {
		return fmt.Errorf("control socket: %w", err)
	}
	s.current = s.path
	return nil
}

// Listener accepts the socket's clients.
func (s *Socket) Listener() net.Listener { return s.listener }

// Close removes the socket, and its folder if Reserve made that and it is empty.
func (s *Socket) Close() {
	if now, err := os.Lstat(s.current); err == nil && os.SameFile(now, s.file) {
		os.Remove(s.current)
	}
	if s.listener != nil {
		s.listener.Close()
	}
	if s.madeDir {
		_ = unix.Rmdir(filepath.Dir(s.path))
	}
}
