package config_test

import (
	"fmt"
	"log"

	"github.com/postlude-dev/postlude/config"
)

func ExampleLoad() {
	cfg, err := config.Load(map[string]string{
		"APP_CB_DEFAULT_COOLDOWN_SECONDS": "1m",
		"APP_CB_PAYMENT_API_THRESHOLD":    "5",
		"APP_CB_META_TRESHOLD":            "10",
	})
	if err != nil {
		log.Fatal(err)
	}
	settings, _ := cfg.Breakers.Settings("payment-api")
	fmt.Println(settings.Threshold, settings.Cooldown)
	fmt.Println(cfg.Warnings[0])
	// Output:
	// 5 1m0s
	// APP_CB_META_TRESHOLD is not a setting: did you mean APP_CB_META_THRESHOLD?
}

func ExampleError() {
	_, err := config.Load(map[string]string{
		"APP_DEFERRED_TASK_MODE": "later",
		"APP_META_MAX_ATTEMPTS":  "0",
	})
	fmt.Println(err)
	// Output:
	// config: invalid settings:
	//   APP_DEFERRED_TASK_MODE must be inline or queue (it is "later")
	//   APP_META_MAX_ATTEMPTS must be a whole number from 1 to 1000000000 (it is "0")
}

func ExampleLoadWorker() {
	worker, err := config.LoadWorker(map[string]string{"APP_WORKER_ADDR": "9000", "APP_WORKER_ADMIN_TOKEN": "s3cret"})
	if err != nil {
		log.Fatal(err)
	}
	for _, v := range worker.Variables {
		if v.Source != "" {
			fmt.Println(v.Name, v.Value)
		}
	}
	// Output:
	// APP_WORKER_ADDR 127.0.0.1:9000
	// APP_WORKER_ADMIN_TOKEN ********
}
