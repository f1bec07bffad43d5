//go:build unix

package outboxtest

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
)

const urlVariable, dirVariable = "OUTBOXTEST_URL", "OUTBOXTEST_DATA_DIR"

// Main must be the caller's TestMain, so that the test binary can run as a relay.
func Main(m *testing.M) {
	if os.Getenv(urlVariable) == "" {
		m.Run()
	} else if err := relayUntilEOF(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func relayUntilEOF() error {
	cfg := relayConfig(os.Getenv(urlVariable), os.Getenv(dirVariable))
	app, err := postlude.New(context.Background(), &cfg)
	if err != nil {
		return err
	}
	if err := registerAll(app); err != nil {
		return err
	}
	fmt.Println("ready")
	_, _ = io.Copy(io.Discard, os.Stdin)
	return app.Shutdown(context.Background())
}

// launchRelay starts a relay in a process of its own.
func (s *Shop) launchRelay() *exec.Cmd {
	self, err := os.Executable()
	require.NoError(s.t, err)
	cmd := exec.Command(self)
	cmd.Env, cmd.Stderr = append(os.Environ(), urlVariable+"="+s.Config.OutboxURL, dirVariable+"="+s.Config.DataDir), os.Stderr
	_, err = cmd.StdinPipe() // It closes if this process dies.
	require.NoError(s.t, err)
	output, err := cmd.StdoutPipe()
	require.NoError(s.t, err)
	require.NoError(s.t, cmd.Start())
	s.t.Cleanup(func() { kill(cmd) })
	_, err = bufio.NewReader(output).ReadString('\n')
	require.NoError(s.t, err)
	return cmd
}

func kill(cmd *exec.Cmd) {
	_ = cmd.Process.Kill() // It may have ended.
	_ = cmd.Wait()
}
