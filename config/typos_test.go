package config_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

//nolint:misspell // The names are misspelt on purpose.
func TestATypoDrawsAWarningWithTheLikelyName(t *testing.T) {
	for typo, want := range map[string]string{
		"APP_CB_META_TRESHOLD":                 "APP_CB_META_THRESHOLD",
		"APP_CB_MEAT_THRESHOLD":                "APP_CB_META_THRESHOLD",
		"APP_CB_MEAT_TRESHOLD":                 "APP_CB_META_THRESHOLD",
		"APP_CB_META_SUCESS_THRESHOLD":         "APP_CB_META_SUCCESS_THRESHOLD",
		"APP_CB_META_COOLDOWN":                 "APP_CB_META_COOLDOWN_SECONDS",
		"APP_CB_META_STATE_TTL_BUFFER_SECONDS": "APP_CB_META_STATE_TTL_BUFFER",
		"APP_CB_DEFUALT_THRESHOLD":             "APP_CB_DEFAULT_THRESHOLD",
		"APP_CB_THRESHOLD":                     "APP_CB_DEFAULT_THRESHOLD",
		"APP_CB_MAX_COOLDOWN_SECONDS":          "APP_CB_DEFAULT_MAX_COOLDOWN_SECONDS",
		"APP_CB_ADVISABLE_THRESHOLD":           "APP_CB_ADVISABLE_AI_THRESHOLD",
		"APP_CB_AGORA_THRESHOLD":               "APP_CB_PROJECT_AGORA_THRESHOLD",
		"APP_CB_PROJECTAGORA_THRESHOLD":        "APP_CB_PROJECT_AGORA_THRESHOLD",
		"APP_CB_NEWSLETTER_TRESHOLD":           "APP_CB_NEWSLETTER_THRESHOLD",
		"APP_CB_PAYMENT-API_THRESHOLD":         "APP_CB_PAYMENT_API_THRESHOLD",
		"APP_CB_META_TIMEOUT_SECONDS":          "APP_META_TIMEOUT_SECONDS",
		"APP_META_THRESHOLD":                   "APP_CB_META_THRESHOLD",
		"APP_MATOMO_TOKEN":                     "APP_MATOMO_TOKEN_AUTH",
		"APP_MATAMO_URL":                       "APP_MATOMO_URL",
		"APP_MATOMO_SITEID":                    "APP_MATOMO_SITE_ID",
		"APP_META_ACCESS_TOKEN_FIEL":           "APP_META_ACCESS_TOKEN_FILE",
		"APP_DEFERED_TASK_MODE":                "APP_DEFERRED_TASK_MODE",
		"APP_DEFERRED_TASKS_REDIS_URL":         "APP_DEFERRED_TASK_REDIS_URL",
		"APP_DEFERRED_REDIS_URL":               "APP_DEFERRED_TASK_REDIS_URL",
		"APP_WORKER_ADMIN_TOKN":                "APP_WORKER_ADMIN_TOKEN",
		"app_meta_pixel_id":                    "APP_META_PIXEL_ID",
	} {
		if warnings := load(t, typo+"=5").Warnings; assert.Len(t, warnings, 1, typo) {
			assert.Equal(t, typo, warnings[0].Variable)
			assert.Contains(t, warnings[0].Message, "did you mean "+want+"?", typo)
		}
	}
}

func TestAnUnknownNameUnderOurPrefixesDrawsAWarning(t *testing.T) {
	for _, name := range []string{"APP_CB_META_COLOUR", "APP_DEFERRED_TASK_CONCURRENCY"} {
		if warnings := load(t, name+"=5").Warnings; assert.Len(t, warnings, 1, name) {
			assert.Equal(t, name+" is not a setting, and is ignored", warnings[0].String())
		}
	}
}

func TestAShopsVariablesAndOwnServicesDrawNoWarning(t *testing.T) {
	for pair := range strings.FieldsSeq(`
		APP_NAME=Shop APP_ENV=prod APP_KEY=base64:x APP_DEBUG=0 APP_URL=https://shop.example APP_SECRET=x APP_LOCALE=el
		APP_LOG=daily APP_LOG_FILE=x APP_LOG_CHANNEL=x APP_ENABLED=1 APP_CDN_ENABLED=true APP_CI_ENABLED=true APP_STORE_URL=x
		APP_DB_STORE_URL=x APP_REDIS_URL=x APP_MONGO_URL=x APP_MEDIA_URL=x APP_BETA_URL=x APP_PROJECT_URL=x APP_AI_URL=x APP_AI_ENABLED=1
		APP_META_DESCRIPTION=x APP_META_TITLE=x APP_MANAGER_URL=x APP_TRACKING_ID=x APP_WORKER_COUNT=4 APP_WORKER_CONCURRENCY=4
		APP_HTTP_TIMEOUT_SECONDS=30 APP_TIMEOUT_SECONDS=30 META_PIXEL_ID=1 MATOMO_URL=x
		APP_CB_NEWSLETTER_THRESHOLD=5 APP_CB_NEWSLETTER_SUCCESS_THRESHOLD=2 APP_NEWSLETTER_BATCH_SIZE=10 APP_CB_BETA_THRESHOLD=5
		APP_CB_META2_THRESHOLD=5 APP_CB_META_ADS_THRESHOLD=5 APP_CB_MEDIA_THRESHOLD=5 APP_CB_AI_THRESHOLD=5 APP_CB_API_STRIPE_COM_ON_OPEN=drop`) {
		assert.Empty(t, load(t, pair).Warnings, pair)
	}
}
