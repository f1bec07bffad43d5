package testserver

import (
	"database/sql"
	_ "embed"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

//go:embed matomo/serve.sh
var serveMatomo string

// MatomoServer is a real Matomo with an empty database. Its site 1 has ecommerce and site search.
type MatomoServer struct {
	URL string
	// Token has write access to the site.
	Token string
	// DB is Matomo's database.
	DB *sql.DB

	dir string
}

// Matomo starts a Matomo that ends with the test. It needs the folder that
// matomo/unpack.sh has filled: $MATOMO_DIR, or postlude/matomo in the user's cache.
func Matomo(tb testing.TB) *MatomoServer {
	tb.Helper()
	find(tb, "php")
	find(tb, "mariadbd", "/usr/sbin")
	source := os.Getenv("MATOMO_DIR")
	if cache, err := os.UserCacheDir(); err == nil && source == "" {
		source = filepath.Join(cache, "postlude", "matomo")
	}
	if _, err := os.Stat(filepath.Join(source, "unpacked")); err != nil {
		tb.Skipf("Matomo is not installed: run internal/checks/testserver/matomo/unpack.sh %s", source)
	}
	s := &MatomoServer{Token: strings.Repeat("b", 32)}
	require.NoError(tb, retry(func() error {
		port, err := freePort()
		if err != nil {
			return err
		}
		dir, err := os.MkdirTemp("", "matomo") // Its path must be short enough for a socket.
		if err != nil {
			return err
		}
		s.URL, s.dir = "http://"+loopback(port), dir
		p, err := launch{
			program: "bash", args: []string{"-c", serveMatomo, "serve.sh", source, port},
			dir: dir, ownsDir: true, lastSignal: "TERM", ready: s.answers,
		}.start()
		if err != nil {
			return err
		}
		tb.Cleanup(func() { p.stop("TERM") })
		s.DB, err = sql.Open("mysql", "matomo@unix("+filepath.Join(dir, "db.sock")+")/matomo")
		return err
	}))
	tb.Cleanup(func() { s.DB.Close() })
	return s
}

// ClearCache makes Matomo read its settings from the database again.
func (s *MatomoServer) ClearCache() error {
	return os.RemoveAll(filepath.Join(s.dir, "tmp", "cache", "tracker"))
}

func (s *MatomoServer) answers() error {
	res, err := http.Get(s.URL + "/matomo.php")
	if err != nil {
		return err
	}
	defer res.Body.Close()
	if res.StatusCode != http.StatusOK {
		return errors.New(res.Status)
	}
	return nil
}
