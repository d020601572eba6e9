package lab

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/netns-tests/peers"
)

// ShaperdPath returns $SHAPERD_BIN, or else a binary built from this checkout.
func (n *Network) ShaperdPath() string {
	n.t.Helper()
	path, err := buildShaperd()
	n.check(err, "build shaperd")
	return path
}

var buildShaperd = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("SHAPERD_BIN"); path != "" {
		return filepath.Abs(path)
	}
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("set SHAPERD_BIN or put go on the PATH: %w", err)
	}
	name := fmt.Sprintf("checkout-%.4x", sha256.Sum256(module))
	return inCache(name, func(cache string) (string, error) {
		path := filepath.Join(cache, name, "shaperd")
		build := exec.Command("go", "build", "-buildvcs=false", "-o", path, "github.com/shaperd/shaperd/cmd/shaperd")
		if out, err := build.CombinedOutput(); err != nil {
			return "", fmt.Errorf("%w\n%s", err, out)
		}
		return path, nil
	})
})

func buildPeer(stack Stack) (string, error) {
	return inCache(string(stack), func(cache string) (string, error) { return peers.Build(string(stack), cache) })
}

// inCache calls build with the cache folder, while no other goroutine or
// process builds the same name.
func inCache(name string, build func(cache string) (string, error)) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	cache = filepath.Join(cache, "shaperd-lab")
	if err := os.MkdirAll(cache, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Create(filepath.Join(cache, name+".lock"))
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	return build(cache)
}
