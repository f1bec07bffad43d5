package worker

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude"
	"github.com/postlude-dev/postlude/config"
	"github.com/postlude-dev/postlude/integrations/sandbox"
)

// sendRig has fake vendors, and variables that turn on those with the given prefixes.
type sendRig struct {
	box  *sandbox.Sandbox
	vars map[string]string
}

func newSendRig(t *testing.T, prefixes ...string) *sendRig {
	t.Helper()
	box, err := sandbox.Start(sandbox.Config{})
	require.NoError(t, err)
	t.Cleanup(func() { box.Close() })
	vars := unhurried(t)
	vars["APP_DEFERRED_TASK_DATA_DIR"] = filepath.Join(t.TempDir(), "data")
	for _, prefix := range prefixes {
		for name, value := range box.Env() {
			if strings.HasPrefix(name, prefix) {
				vars[name] = value
			}
		}
	}
	for _, vendor := range box.Vendors() {
		vars["APP_"+strings.ToUpper(vendor.Name())+"_TIMEOUT_SECONDS"] = "60"
	}
	return &sendRig{box, vars}
}

func (r *sendRig) requests() (n int) {
	for _, vendor := range r.box.Vendors() {
		n += vendor.Stats().Requests
	}
	return n
}

// purchaseLine is a line of JSON Lines; more is put among its fields.
func purchaseLine(order int, more string) string {
	return fmt.Sprintf(`{"type":"purchase",%s"currency":"EUR","order":{"id":%d,"total":59.9},"page":{"url":"https://shop.example/thanks"},`+
		`"visitor":{"id":"s-77","user_id":5021,"email":"eleni@mail.example","user_agent":"Mozilla/5.0"},`+
		`"items":[{"sku":411,"price":29.95,"quantity":2}]}`+"\n", more, order)
}

// assertTally checks a vendor's delivered, queued, skipped, rejected and dropped.
func assertTally(t *testing.T, report, vendor, want string) {
	t.Helper()
	assert.Regexp(t, `(?m)^`+vendor+` +`+strings.ReplaceAll(want, " ", " +")+`$`, report)
}

func TestSendDeliversAFileToEveryVendor(t *testing.T) {
	t.Parallel()
	rig := newSendRig(t, "APP_")
	rig.vars["APP_DEFERRED_TASK_MODE"] = "queue"
	path := filepath.Join(t.TempDir(), "orders.jsonl")
	require.NoError(t, os.WriteFile(path, []byte(purchaseLine(1, "")+purchaseLine(2, `"consent":{"marketing":false},`)), 0o600))

	got := runWorker(t, rig.vars, "", "send", path)

	require.Zero(t, got.code, got.stdout+got.stderr)
	assertTally(t, got.stdout, "matomo", "2 0 0 0 0")
	for _, vendor := range []string{"meta", "manago", "project_agora", "advisable_ai"} {
		assertTally(t, got.stdout, vendor, "1 0 1 0 0")
	}
	assert.Contains(t, got.stdout, "meta skipped: 1 no_consent")
	assert.Equal(t, 1, rig.box.Meta.Events.Total())
	assert.Equal(t, 2, rig.box.Matomo.Entries.Total())
	assert.Empty(t, rig.box.Problems())
}

func TestSendSendsNothingIfALineIsWrong(t *testing.T) {
	t.Parallel()
	rig := newSendRig(t, "APP_")
	heavy := `{"type":"page_view","page":{"url":"https://shop.example/"},"cart":[]}` + "\n" +
		strings.Replace(purchaseLine(3, ""), `"items":[`, `"items":[`+strings.Repeat(`{"sku":"`+strings.Repeat("x", 256)+`"},`, 999), 1)
	for input, want := range map[string]string{
		purchaseLine(1, "") + "\n" + purchaseLine(2, `"time":"2026-12-21 10:00:00",`): "\nline 3 (event 2): time has no time zone",
		purchaseLine(1, "") + heavy: "\nline 3 (event 3): ",
		"":                          "the input is empty",
		strings.Repeat("{}\n", 150): "and 50 more problems",
	} {
		got := runWorker(t, rig.vars, input, "send", "-")
		assert.Equal(t, 1, got.code)
		assert.Contains(t, got.stderr, want)
		assert.Contains(t, got.stderr, "nothing was sent")
	}
	assert.Zero(t, rig.requests())
	assert.NoDirExists(t, rig.vars["APP_DEFERRED_TASK_DATA_DIR"])
}

func TestSendWarnsOfValuesThatAreLeftOut(t *testing.T) {
	t.Parallel()
	const line = `{"type":"login","visitor":{"id":"s-77","birthday":"03/07/1990"}}` + "\n"
	got := runWorker(t, newSendRig(t, "APP_MATOMO").vars, purchaseLine(1, "")+line+line, "send", "-")
	assert.Zero(t, got.code)
	assert.Contains(t, got.stderr, "visitor.birthday is unusable or ambiguous, and left out of 2 events, the first on line 2")
	assertTally(t, got.stdout, "matomo", "3 0 0 0 0")
}

func TestSendNeedsAVendorAndAFile(t *testing.T) {
	t.Parallel()
	got := runWorker(t, newSendRig(t).vars, purchaseLine(1, ""), "send", "-")
	assert.Equal(t, 1, got.code)
	assert.Contains(t, got.stderr, "no vendor is on")

	for _, path := range []string{"absent.json", t.TempDir()} {
		got = runWorker(t, newSendRig(t, "APP_META").vars, "", "send", path)
		assert.Equal(t, 1, got.code)
		assert.Contains(t, got.stderr, path)
	}
}

func TestSendLeavesAnOutageToTheWorker(t *testing.T) {
	t.Parallel()
	rig := newSendRig(t, "APP_META", "APP_MATOMO")
	rig.box.Meta.SetFault(sandbox.ServerError)

	// The second run counts its own tasks, not the first's.
	for order := range 2 {
		got := runWorker(t, rig.vars, purchaseLine(order+1, ""), "send", "-")
		assert.Equal(t, int(exitQueued), got.code)
		assertTally(t, got.stdout, "meta", "0 1 0 0 0")
		assertTally(t, got.stdout, "matomo", "1 0 0 0 0")
	}

	rig.box.Meta.SetFault(sandbox.Healthy)
	rig.drain(t, 2)
}

// drain runs an app on the same queue until Meta has the given number of events.
func (r *sendRig) drain(t *testing.T, events int) {
	t.Helper()
	cfg, err := config.Load(r.vars)
	require.NoError(t, err)
	app, err := postlude.New(t.Context(), cfg)
	require.NoError(t, err)
	assert.Eventually(t, func() bool { return r.box.Meta.Events.Total() >= events }, patience, 10*time.Millisecond)
	require.NoError(t, app.Shutdown(t.Context()))
	assert.Equal(t, events, r.box.Meta.Events.Total())
}

func TestSendCountsWhatIsRejectedOrDropped(t *testing.T) {
	t.Parallel()
	rig := newSendRig(t, "APP_META", "APP_MATOMO")
	rig.vars["APP_CB_MATOMO_ON_OPEN"] = "drop"
	rig.box.Matomo.SetFault(sandbox.ServerError)
	tooOldForMeta := fmt.Sprintf(`"time":%d,`, time.Now().AddDate(0, 0, -8).Unix())

	got := runWorker(t, rig.vars, purchaseLine(1, tooOldForMeta)+purchaseLine(2, ""), "send", "-")

	assert.Equal(t, int(exitUndelivered), got.code)
	assertTally(t, got.stdout, "meta", "1 0 0 1 0")
	assertTally(t, got.stdout, "matomo", "0 0 0 0 2")
}

func TestSendSaysWhereItWasStopped(t *testing.T) {
	t.Parallel()
	rig := newSendRig(t, "APP_META")
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	rig.box.Meta.Events.Observe(func(sandbox.MetaEvent) { interrupt() })
	var input, stdout, stderr strings.Builder
	for order := range 5 {
		input.WriteString(purchaseLine(order+1, strings.Repeat(" ", chunkBytes/3))) // three fill a chunk
	}

	code := execute(ctx, []string{"send", "-"}, &environment{Stdin: strings.NewReader(input.String()), Stdout: &stdout, Stderr: &stderr, vars: rig.vars})

	assert.Equal(t, int(exitUndelivered), code)
	assert.Contains(t, stdout.String(), "Stopped after event 3 (line 3)")
	rig.drain(t, 3)
}

func TestSendGoesOnOverSeveralChunks(t *testing.T) {
	t.Parallel()
	rig := newSendRig(t, "APP_META")
	var input strings.Builder
	for order := range 7 {
		input.WriteString(purchaseLine(order+1, strings.Repeat(" ", chunkBytes/3)))
	}
	got := runWorker(t, rig.vars, input.String(), "send", "-")
	assert.Zero(t, got.code)
	assertTally(t, got.stdout, "meta", "7 0 0 0 0")
	assert.Equal(t, 7, rig.box.Meta.Events.Total())
}

func dryRunVendors(t *testing.T, output string) (vendors []string) {
	t.Helper()
	for line := range strings.Lines(output) {
		var record struct{ Vendor string }
		require.NoError(t, json.Unmarshal([]byte(line), &record))
		vendors = append(vendors, record.Vendor)
	}
	return vendors
}

func TestDryRunTouchesNoVendorAndNoQueue(t *testing.T) {
	t.Parallel()
	rig := newSendRig(t, "APP_META", "APP_MATOMO")
	rig.vars["APP_TRACK_REQUIRE_CONSENT"] = "true"

	got := runWorker(t, rig.vars, purchaseLine(1042, `"consent":{"marketing":true},`), "send", "--dry-run", "-")

	require.Zero(t, got.code, got.stderr)
	assert.Equal(t, []string{"meta"}, dryRunVendors(t, got.stdout))
	assert.Contains(t, got.stdout, `"event_id":"order-1042"`)
	assert.NotContains(t, got.stdout, rig.vars["APP_META_ACCESS_TOKEN"])
	assertTally(t, got.stderr, "matomo", "0 0 1 0 0")
	assert.Zero(t, rig.requests())
	assert.NoDirExists(t, rig.vars["APP_DEFERRED_TASK_DATA_DIR"])
}

func TestDryRunShowsAllVendorsIfNoneIsOnAndIsStable(t *testing.T) {
	t.Parallel()
	vars := newSendRig(t).vars
	when := fmt.Sprintf(`"time":%d,`, time.Now().Add(-time.Hour).Unix())
	input := purchaseLine(1, when) + strings.Replace(purchaseLine(2, when), "purchase", "view_item", 1) +
		`{` + when + `"type":"page_view","page":{"url":"https://shop.example/"}}`

	first := runWorker(t, vars, input, "send", "--dry-run", "-")

	require.Zero(t, first.code, first.stderr)
	assert.Subset(t, dryRunVendors(t, first.stdout), []string{"meta", "matomo", "manago", "project_agora", "advisable_ai"})
	assert.Equal(t, 1, strings.Count(first.stdout, `"vendor":"advisable_ai","kind":"purchases"`))
	assert.Equal(t, first, runWorker(t, vars, input, "send", "--dry-run", "-"))
}
