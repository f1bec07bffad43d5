package worker

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"
)

// confirmFlag is that of the commands that delete for good.
type confirmFlag struct {
	Yes bool `short:"y" help:"Do not ask, even in a terminal."`
}

// asks reports whether a person is there to read a question and answer it, and wants to.
func (f confirmFlag) asks(env *environment) bool {
	return !f.Yes && isTerminal(env.Stdin) && isTerminal(env.Stdout) && isTerminal(env.Stderr)
}

// confirm asks whether to delete something, if it asks at all.
func (f confirmFlag) confirm(ctx context.Context, env *environment, what string) error {
	if !f.asks(env) {
		return nil
	}
	fmt.Fprintf(env.Stderr, "Delete %s for good? [y/N] ", printable(what))
	answers := make(chan string, 1)
	go func() { // A read cannot be cancelled, so after Ctrl-C this ends with the process.
		line, _ := bufio.NewReader(env.Stdin).ReadString('\n') // The end of the input is a no.
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		if answer == "y" || answer == "yes" {
			return nil
		}
	case <-ctx.Done():
	}
	return errors.New("nothing was deleted")
}

func isTerminal[Stream any](stream Stream) bool {
	file, ok := any(stream).(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}
