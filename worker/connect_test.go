package worker

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

func resultsOf(report checkReport) map[string]string {
	results := map[string]string{}
	for _, c := range report.Connections {
		results[c.Name] = c.Result
	}
	return results
}

func TestCheckConnectTriesCredentialsAndRecordsNothing(t *testing.T) {
	t.Parallel()
	rig := newSendRig(t, "APP_")
	box, vars, dir := rig.box, rig.vars, rig.vars["APP_DEFERRED_TASK_DATA_DIR"]
	want := map[string]string{
		"data directory": "ok", "queue": "ok", "breakers' store": "ok",
		"meta": "ok", "matomo": "ok", "manago": "ok",
		"advisable_ai": "not tried", "project_agora": "not tried",
	}
	report := checkJSON(t, vars, "--connect")
	assert.True(t, report.OK)
	assert.Equal(t, want, resultsOf(report))

	for service, variable := range map[string]string{"meta": "APP_META_ACCESS_TOKEN", "matomo": "APP_MATOMO_TOKEN_AUTH", "manago": "APP_MANAGO_API_SECRET"} {
		require.Contains(t, vars, variable)
		vars[variable], want[service] = "0123456789abcdef0123456789abcdef", "failed"
	}
	report = checkJSON(t, vars, "--connect")
	assert.False(t, report.OK)
	assert.Equal(t, want, resultsOf(report))
	assert.Zero(t, box.Meta.Events.Total()+box.Matomo.Entries.Total())
	assert.NoDirExists(t, dir)
}

func TestCheckConnectTriesRedis(t *testing.T) {
	t.Parallel()
	redis := testserver.Redis(t)
	vars := unhurried(t)
	vars["APP_DEFERRED_TASK_REDIS_URL"] = redis.URL()
	assert.True(t, checkJSON(t, vars, "--connect").OK)
	redis.Kill()
	assert.Equal(t, map[string]string{"data directory": "ok", "queue": "failed", "breakers' store": "failed"}, resultsOf(checkJSON(t, vars, "--connect")))
}

func TestCheckStrictFailsOnAWarning(t *testing.T) {
	t.Parallel()
	typo := map[string]string{"APP_CB_META_TRESHOLD": "5"}
	assert.True(t, checkJSON(t, typo).OK)
	assert.False(t, checkJSON(t, typo, "--strict").OK)
	assert.True(t, checkJSON(t, nil, "--strict").OK)
}
