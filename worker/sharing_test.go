package worker

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/postlude-dev/postlude/internal/checks/testserver"
)

func TestTwoInstallationsOnOneRedisCallOnlyTheirOwnURLs(t *testing.T) {
	t.Parallel()
	const tasks = 30
	redis := testserver.Redis(t).URL()
	shops := []*crmRig{newCRMRig(t, "APP_DEFERRED_TASK_REDIS_URL", redis), newCRMRig(t, "APP_DEFERRED_TASK_REDIS_URL", redis)}
	for range tasks {
		for i, shop := range shops {
			require.Regexp(t, "^202", shop.post(t, "/v1/tasks", fmt.Sprintf(`{"service":"crm","payload":%d}`, i)))
		}
	}
	for i, shop := range shops {
		for range tasks {
			require.Equal(t, strconv.Itoa(i), shop.next(t).body)
		}
		assert.Eventually(t, func() bool {
			response, err := http.Get(shop.address + "/metrics")
			if err != nil {
				return false
			}
			defer response.Body.Close()
			text, _ := io.ReadAll(response.Body)
			return strings.Contains(string(text), `code="shared_queue"`)
		}, time.Minute, 100*time.Millisecond)
	}
}
