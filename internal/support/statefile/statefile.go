// Package statefile reads and writes the small files that outlive a process.
//
// They have to survive a crash but not a reboot, so nothing waits for the disk.
// Their folder may be one that others can write to, such as /tmp.
package statefile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

func draftOf(path string) string { return path + ".new" }

// Write replaces a file at once: a crash leaves the old one or the new.
func Write(path string, data []byte) error {
	_ = os.Remove(draftOf(path))
	f, err := Open(draftOf(path), os.O_WRONLY|os.O_CREATE|os.O_EXCL)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Close()); err == nil {
		err = os.Rename(draftOf(path), path)
	}
	if err != nil {
		_ = os.Remove(draftOf(path))
	}
	return err
}

// Read returns a file of at most limit bytes.
func Read(path string, limit int64) ([]byte, error) {
	f, err := Open(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err == nil && int64(len(data)) > limit {
		return nil, fmt.Errorf("%s is over %d bytes", path, limit)
	}
	return data, err
}

// Open opens a regular file that belongs to this user, to root or to the
// folder's owner. With os.O_CREATE it makes the folder too.
func Open(path string, flags int) (*os.File, error) {
	if flags&os.O_CREATE != 0 {
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return nil, err
		}
	}
	f, err := os.OpenFile(path, flags|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0o600)
	if err != nil {
		return nil, err
	}
	var file, folder unix.Stat_t
	switch err = errors.Join(unix.Fstat(int(f.Fd()), &file), unix.Stat(filepath.Dir(path), &folder)); {
	case err != nil:
	case file.Mode&unix.S_IFMT != unix.S_IFREG:
		err = fmt.Errorf("%s is not a regular file", path)
	case int(file.Uid) != os.Geteuid() && file.Uid != 0 && file.Uid != folder.Uid:
		err = fmt.Errorf("%s belongs to another user", path)
	default:
		return f, nil
	}
	_ = f.Close()
	return nil, err
}

// Remove removes a file, if it is there, and any draft of it.
func Remove(path string) error {
	_ = os.Remove(draftOf(path))
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		return nil // a read-only folder would refuse even this
	}
	return os.Remove(path)
}
