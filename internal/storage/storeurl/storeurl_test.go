package storeurl

import (
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestParse(t *testing.T) {
	for raw, want := range map[string]Store{
		"memory:":                                {Kind: Memory},
		"None":                                   {Kind: None},
		"sqlite:data/b.db":                       {SQLite, "data/b.db"},
		"sqlite:///var/b#1.db":                   {SQLite, "/var/b#1.db"},
		`sqlite:C:\data\b.db`:                    {SQLite, `C:\data\b.db`},
		"PostgreSQL://u:p@db/shop":               {Postgres, "postgres://u:p@db/shop"},
		"postgres:///shop?host=/run/pg":          {Postgres, "postgres:///shop?host=/run/pg"},
		"mariadb://u:p@db/shop/":                 {MySQL, "u:p@tcp(db:3306)/shop"},
		"mysql://u@db/shop?charset=utf8mb4,utf8": {MySQL, "u:@tcp(db:3306)/shop?charset=utf8mb4,utf8"},
		"mysql://u@/shop?socket=/run/m":          {MySQL, "u:@unix(/run/m)/shop"},
		"rediss+cluster://a,b":                   {Redis, "rediss+cluster://a,b"},
	} {
		got, err := Parse(raw)
		require.NoError(t, err, raw)
		assert.Equal(t, want, got, raw)
	}
}

func TestTheMySQLDriverReadsBackWhatTheURLSaid(t *testing.T) {
	store, err := Parse("mysql://shop:p%40ss%2F:(x)%3F@[::1]:3307/my%2Fdb?tls=true&loc=Europe/Athens")
	require.NoError(t, err)
	cfg, err := mysql.ParseDSN(store.Source)
	require.NoError(t, err)
	assert.Equal(t, []string{"shop", "p@ss/:(x)?", "[::1]:3307", "my/db", "true"},
		[]string{cfg.User, cfg.Passwd, cfg.Addr, cfg.DBName, cfg.TLSConfig})
}

func TestBadURLsAreRefusedWithoutTheirPassword(t *testing.T) {
	for raw, want := range map[string]string{
		"mongodb://u:s3cret@db":         "must start with",
		"u:s3cret@tcp(db)/shop":         "must start with",
		"memory:s3cret":                 "must start with",
		"sqlite:":                       "must name a file",
		"mysql://u:s3cret@db":           "DATABASE",
		"postgres://u:12/s3cret@db/x":   "percent-encode",
		"postgres://u:12#s3cret@db/x":   "percent-encode",
		"postgres://u:s3cret%zz@db/x":   "percent-encode",
		"postgres://u:s3cret@db:port/x": "check the port",
	} {
		_, err := Parse(raw)
		require.ErrorContains(t, err, want, raw)
		assert.NotContains(t, err.Error(), "s3cret")
		assert.NotContains(t, Redact(raw), "s3cret")
	}
}

func TestRedact(t *testing.T) {
	for raw, want := range map[string]string{
		"redis://cache:6379/2":                           "redis://cache:6379/2",
		"redis://s3cret@cache":                           "redis://********@cache",
		"redis+sentinel://a:1,b:2/m?sentinel_password=x": "redis+sentinel://a:1,b:2/m?********",
		"sqlite:b.db":                                    "sqlite:b.db",
		"none:":                                          "none:",
	} {
		assert.Equal(t, want, Redact(raw))
	}
}
