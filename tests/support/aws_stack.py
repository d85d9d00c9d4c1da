"""The manual's one-time set-up on AWS, for a mock of it."""

import boto3

from tests.support.helpers import ROOT


def deploy_stack():
    """Returns the stack's outputs, and the text of cluster.yaml with its security group."""
    stacks = boto3.client("cloudformation")
    stacks.create_stack(
        StackName="dtmec",
        TemplateBody=(ROOT / "cluster" / "aws-stack.yaml").read_text(),
        Parameters=[{"ParameterKey": "SshRange", "ParameterValue": "203.0.113.7/32"}],
        Capabilities=["CAPABILITY_NAMED_IAM"],
    )
    outputs = {each["OutputKey"]: each["OutputValue"] for each in stacks.describe_stacks()["Stacks"][0]["Outputs"]}
    return outputs, (ROOT / "cluster.yaml").read_text().replace("sg-PASTE-YOURS-HERE", outputs["SecurityGroup"])
