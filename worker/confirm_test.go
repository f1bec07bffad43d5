package worker

import (
	"bufio"
	"testing"

	"github.com/creack/pty"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/operate"
)

func TestPurgeAsksInATerminal(t *testing.T) {
	t.Parallel()
	for answer, left := range map[string]int64{"\n": 4, "no\n": 4, "y\n": 2} {
		keyboard, terminal, err := pty.Open()
		if err != nil {
			t.Skip("needs a pseudo-terminal:", err)
		}
		t.Cleanup(func() { keyboard.Close(); terminal.Close() })
		f, code := newStoppedFleet(t).afterOutage("mail", ""), make(chan int)
		go func() {
			code <- execute(t.Context(), []string{"dead", "purge", "mail"}, &environment{Stdin: terminal, Stdout: terminal, Stderr: terminal, vars: f.vars})
		}()
		question, err := bufio.NewReader(keyboard).ReadString(']')
		require.NoError(t, err)
		assert.Contains(t, question, "Delete 2 dead letters of mail for good? [y/N]")
		f.succeed("breaker", "reset", "mail")
		f.afterOutage("mail", "") // Two more die meanwhile.
		_, err = keyboard.WriteString(answer)
		require.NoError(t, err)
		assert.Equal(t, left == 2, <-code == 0)
		assert.Equal(t, left, printedJSON[operate.Status](f, "status").Services["mail"].Tasks.Dead)
	}
}
