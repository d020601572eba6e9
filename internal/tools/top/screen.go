package top

import (
	"errors"
	"fmt"
	"os"

	"github.com/gdamore/tcell/v2"
	"golang.org/x/term"
)

func checkTerminal() error {
	if !term.IsTerminal(int(os.Stdin.Fd())) || !term.IsTerminal(int(os.Stdout.Fd())) || os.Getenv("TERM") == "dumb" {
		return errors.New("top needs a terminal: use ssh -t, or shaperd status")
	}
	return nil
}

func openScreen() (tcell.Screen, error) {
	tcell.SetEncodingFallback(tcell.EncodingFallbackASCII)
	// A robot seldom has an entry for the terminal of whoever logs in to it.
	info, err := tcell.LookupTerminfo(os.Getenv("TERM"))
	if err != nil {
		info, err = tcell.LookupTerminfo("xterm")
	}
	if err != nil {
		return nil, err
	}
	tty, err := tcell.NewDevTty()
	if err != nil { // no controlling terminal, as under setsid or su -c
		tty, err = tcell.NewStdIoTty()
	}
	var screen tcell.Screen
	if err == nil {
		screen, err = tcell.NewTerminfoScreenFromTtyTerminfo(tty, info)
	}
	if err == nil {
		err = screen.Init()
	}
	if err != nil {
		return nil, fmt.Errorf("setting up the terminal: %w", err)
	}
	return screen, nil
}

// paint shows the model. tcell sends only the cells that changed, which matters
// since the link may be the slow one that the user is looking into.
func paint(screen tcell.Screen, m *model) {
	m.width, m.height = screen.Size()
	screen.Clear()
	for y, l := range m.lines() {
		x := 0
		for i, s := range l {
			screen.PutStrStyled(x, y, s.text, s.style)
			x += l[i : i+1].width()
		}
	}
	screen.Show()
}
