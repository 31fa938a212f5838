//! Generated pods, admitted by the real API server with and without the label.

use hitlane_e2e::{scenario, until_true};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;

/// Each resource is absent, requested, limited above its request, or fixed.
fn resources(rng: &mut StdRng, usual: u8, amounts: [[&str; 3]; 2]) -> Value {
    let mut resources = json!({});
    for (name, amounts) in ["cpu", "memory"].into_iter().zip(amounts) {
        let is_odd = rng.random_bool(0.15);
        let shape = if is_odd {
            rng.random_range(0..4)
        } else {
            usual
        };
        let amount = amounts.choose(rng);
        if shape > 0 {
            resources["requests"][name] = json!(amount);
        }
        if shape > 1 {
            resources["limits"][name] = json!(if shape == 2 { amounts.last() } else { amount });
        }
    }
    resources
}

fn template(rng: &mut StdRng) -> Value {
    let mut template = manifests::testbed_pod("app", &["client"]);
    let spec = &mut template["spec"];
    let usual = rng.random_range(0..4);
    let mut model = spec["containers"][0].take();
    (model["ports"], model["readinessProbe"]) = (Value::Null, Value::Null);
    let mut main = Vec::new();
    let mut init = Vec::new();
    for number in 0..rng.random_range(1..4) {
        let mut container = model.clone();
        container["name"] = json!(format!("c{number}"));
        let amounts = [["140m", "150m", "200m"], ["96Mi", "100M", "128Mi"]];
        container["resources"] = resources(rng, usual, amounts);
        if number == 0 || rng.random() {
            main.push(container);
        } else {
            container["restartPolicy"] = json!(rng.random_bool(0.5).then_some("Always"));
            init.push(container);
        }
    }
    (spec["containers"], spec["initContainers"]) = (json!(main), json!(init));
    if rng.random_bool(0.25) {
        let shape = rng.random_range(0..4);
        let amounts = [["600m", "800m", "1"], ["384Mi", "512Mi", "1Gi"]];
        spec["resources"] = resources(rng, shape, amounts);
    }
    spec["dnsPolicy"] = json!(["ClusterFirst", "Default", "ClusterFirstWithHostNet"].choose(rng));
    template
}

/// The classes of the pods that the namespace admits. Each must be the same but for its sidecar.
fn compare(s: &Scenario, templates: &[Value]) -> Result<Vec<Value>> {
    let mut classes = Vec::new();
    for template in templates {
        let Ok(mut plain) = s.dry_run(&pod("app", template.clone())) else {
            continue;
        };
        let labelled = pod("app", manifests::inject(template.clone(), "one"));
        let mut injected = s.dry_run(&labelled).with_context(|| template.to_string())?;
        let [before, after] = [&plain, &injected].map(|it| it["status"]["qosClass"].clone());
        ensure!(before == after, "{before} became {after}: {template}");
        classes.push(before);

        ensure!(api::has_sidecar(&injected));
        // What a pod leaves open of its own resources is summed from its containers, sidecar and all.
        for part in ["requests", "limits"] {
            for pod in [&mut plain, &mut injected] {
                let path = format!("/spec/resources/{part}");
                if let Some(values) = pod.pointer_mut(&path).and_then(Value::as_object_mut) {
                    values.retain(|name, _| template["spec"]["resources"][part][name].is_string());
                }
            }
        }
        let spec = injected["spec"].as_object_mut().context("no spec")?;
        spec.retain(|_, field| {
            let Some(list) = field.as_array_mut() else {
                return true;
            };
            list.retain(|it| {
                !it["name"]
                    .as_str()
                    .is_some_and(|it| it.starts_with("hitlane-"))
            });
            !list.is_empty()
        });
        let before = &plain["spec"];
        let after = &injected["spec"];
        ensure!(before == after, "{before} became {after}");
    }
    Ok(classes)
}

#[scenario("generated")]
fn generated_pods_keep_their_class_their_admission_and_all_else(s: &Scenario) -> Result<()> {
    let rng = &mut StdRng::seed_from_u64(1);
    let mut templates: Vec<_> = (0..120).map(|_| template(rng)).collect();
    let classes = compare(s, &templates)?;
    for class in ["Guaranteed", "Burstable", "BestEffort"] {
        assert!(classes.contains(&json!(class)), "no pod is {class}");
    }

    let bare = [manifests::testbed_pod("app", &["client"])];
    let object = |kind, spec| manifests::object("v1", kind, "rules", &spec);
    let hard = json!({"hard": {"limits.cpu": "4", "requests.memory": "4Gi"}});
    s.apply(&[object("ResourceQuota", hard)])?;
    until_true(
        "the quota is in force",
        || Ok(compare(s, &bare)?.is_empty()),
    )?;
    let under_quota = compare(s, &templates)?.len();

    let range = json!({
        "type": "Container",
        "min": {"cpu": "100m", "memory": "64Mi"},
        "max": {"cpu": "200m", "memory": "128Mi"},
        "maxLimitRequestRatio": {"cpu": "1.5", "memory": "1.5"},
    });
    s.apply(&[object("LimitRange", json!({"limits": [range]}))])?;
    until_true(
        "the range is in force",
        || Ok(compare(s, &bare)?.len() == 1),
    )?;
    // The least that is set for a whole pod leaves no room for one more container's minimum.
    templates.retain(|it| {
        let shared = it["spec"]["resources"].to_string();
        !shared.contains("600m") && !shared.contains("384Mi")
    });
    let admitted = [classes.len(), under_quota, compare(s, &templates)?.len()];
    println!("admitted freely, under a quota, and under a range too: {admitted:?}");
    assert!(admitted.iter().all(|count| *count >= 30));
    Ok(())
}
