package evidence

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shaperd/shaperd/internal/control/config"
	"github.com/shaperd/shaperd/internal/control/socketapi"
)

// Gather watches the network, and adds what the daemon on the socket reports.
// With none there, it tries the kernel and takes the rules from the config file,
// if one is named. What that file forbids the daemon to send is not sent.
func Gather(ctx context.Context, o Options, socket, configFile string) (*Evidence, error) {
	file, err := readConfig(configFile, &o)
	if err != nil {
		return nil, err
	}
	var daemon Daemon
	var trouble error
	client, running := socketapi.NewClient(socket), listens(socket)
	if running {
		daemon.Before, trouble = client.Status(ctx)
	}
	e, err := Watch(ctx, o)
	if err != nil {
		return nil, err
	}
	if running && trouble == nil {
		daemon.After, trouble = client.Status(ctx)
	}
	switch e.Config = file; {
	case trouble != nil:
		e.DaemonTrouble = trouble.Error()
	case !running:
		e.Kernel = tryKernel()
	case daemon.After.UptimeSeconds < daemon.Before.UptimeSeconds+o.Duration.Seconds():
		e.DaemonTrouble = "it started again during the watch"
	default:
		e.Daemon, e.Config = &daemon, Config{Rules: daemon.After.Rules, Warnings: daemon.After.Warnings, Name: file.Name, Mistake: file.Mistake}
	}
	return e, nil
}

// listens reports whether something is behind the socket, even if it is not to be reached.
func listens(socket string) bool {
	conn, err := net.DialTimeout("unix", socket, time.Second)
	if err == nil {
		conn.Close()
	}
	return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ECONNREFUSED)
}

func readConfig(path string, o *Options) (Config, error) {
	if path == "" {
		return Config{}, nil
	}
	c, err := config.Load(path)
	if _, unreadable := errors.AsType[*fs.PathError](err); unreadable {
		return Config{}, err
	} else if err != nil {
		return Config{Name: path, Mistake: err.Error()}, nil //nolint:nilerr // a mistake in it is a finding
	}
	o.Ask = o.Ask && c.Discovery.Ask
	o.Ping = o.Ping && !slices.ContainsFunc(c.Interfaces, func(i config.Interface) bool {
		return !i.Probe && (o.Interface == "" || o.Interface == i.Name)
	})
	out := Config{Name: path, Warnings: c.Warnings()}
	for _, rule := range c.Topics {
		out.Rules = append(out.Rules, rule.Match)
	}
	return out, nil
}
